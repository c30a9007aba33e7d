export const number = (n) => n.toLocaleString("en", n < 100 ? { maximumSignificantDigits: 2 } : { maximumFractionDigits: 0 });

export const latency = (ms) => (ms < 1000 ? `${number(ms)} ms` : `${number(ms / 1000)} s`);

export function age(seconds) {
  const s = Math.floor(seconds);
  if (s < 60) return `${s} s`;
  const [large, small, units] = s < 3600 ? [s / 60, s % 60, ["min", "s"]] : [s / 3600, (s % 3600) / 60, ["h", "min"]];
  return `${Math.floor(large)} ${units[0]}` + (small >= 1 ? ` ${Math.floor(small)} ${units[1]}` : "");
}

export const clock = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });

export const count = (n, one, many) => `${number(n)} ${n === 1 ? one : many}`;
