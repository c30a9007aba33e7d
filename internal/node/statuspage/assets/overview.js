import { chart, longestMs } from "./chart.js";
import { byId, el, quiet, show, state } from "./dom.js";
import { age, count, latency, number } from "./format.js";
import { outcome, waits } from "./transaction.js";

let samples = [];

// showOverview marks the transaction that is open, and returns the verdict in a few words.
export function showOverview(o, open) {
  const [tone, headline] = verdict(o);
  byId("verdict").className = `banner ${tone}`;
  show(byId("verdict"), state(tone, headline), el("span", {}, findings(o).join(" ")));
  showCharts(o.rates);
  show(byId("nodes"), o.nodes.map(node));
  show(byId("resources"), o.resources.map(resource), o.resources.length === 0 && el("li", {}, quiet("No node that is up has one.")));
  show(byId("doubts"), doubts(o.doubts, open));
  return headline;
}

export function clearOverview() {
  samples = [];
  for (const id of ["verdict", "throughput", "latency", "nodes", "resources", "doubts"]) show(byId(id));
}

const willing = (n) => n.up && !n.waiting_for_majority && !n.refusing;
const blocked = (r) => r.can_commit === false;
const sound = (r) => !blocked(r) && r.unreachable_from.length === 0 && notes(r).length === 0;
// How many more nodes the cluster can do without.
const spare = (o) => o.nodes.filter(willing).length - (Math.floor(o.nodes.length / 2) + 1);

function verdict(o) {
  if (!o.can_commit || (o.resources.length > 0 && o.resources.every(blocked))) return ["bad", o.verdict];
  const well = o.nodes.every(willing) && o.resources.every(sound) && o.doubts.in_doubt === 0;
  return [well ? "good" : "warn", o.verdict];
}

function findings(o) {
  const unsound = o.resources.filter((r) => !sound(r));
  return [
    `${o.nodes.filter((n) => n.up).length} of ${o.nodes.length} nodes up` + (spare(o) === 0 ? ", with none to spare." : "."),
    !o.has_majority && "Prepared branches keep their locks until a majority is back.",
    unsound.length > 0 && `${count(unsound.length, "resource needs", "resources need")} attention.`,
    o.doubts.in_doubt > 0 && `${count(o.doubts.in_doubt, "transaction is", "transactions are")} in doubt.`,
  ].filter(Boolean);
}

function showCharts(rates) {
  const now = Date.now();
  samples = [...samples.filter((s) => s.at > now - longestMs && s.at < now), { ...rates, at: now }];
  show(byId("throughput"), chart(samples, now, [
    { field: "committed", label: "commits/s", style: "solid" },
    { field: "failed", label: "aborted or unknown/s", style: "dashed" },
  ], number));
  show(byId("latency"), chart(samples, now, [
    { field: "p50_ms", label: "p50", style: "solid" },
    { field: "p99_ms", label: "p99", style: "dashed" },
  ], latency));
}

const row = (name, condition, detail, remarks) =>
  el("li", { "data-key": name }, el("strong", {}, name), condition, quiet(detail), remarks.map((text) => el("p", { class: "note" }, text)));

function node(n) {
  const remarks = [
    n.reason,
    n.waiting_for_majority && "Waiting to hear from a majority",
    n.copying && "Copying the records of earlier epochs",
    n.refusing && `Takes no new transactions: ${n.refusing}`,
  ].filter(Boolean);
  const condition = n.up ? state(remarks.length > 0 ? "warn" : "good", "up") : state("bad", "down");
  return row(n.name, el("span", { class: "summary" }, condition, quiet(n.address)), n.version, remarks);
}

function resource(r) {
  const [from, notFrom] = [r.reachable_from.join(", "), r.unreachable_from.join(", ")];
  let condition = state(sound(r) ? "good" : "warn", "reachable ", quiet(`from ${from}`));
  if (!from) condition = state("bad", "unreachable ", quiet(`from ${notFrom}`));
  else if (blocked(r)) condition = state("bad", "takes no transactions");
  else if (notFrom) condition = state("warn", "reachable ", quiet(`from ${from}, and not from ${notFrom}`));
  const unprobed = r.can_commit === undefined ? ["No node can tell whether it takes transactions"] : [];
  return row(r.name, condition, "", [...notes(r), ...unprobed]);
}

function notes(r) {
  return [
    r.reachable_from.length > 0 && r.reason, // otherwise the nodes' errors say it
    ...byText(r.errors).map(([text, nodes]) => `${nodes}: ${text}`),
    ...byText(r.finish_errors).map(([text, nodes]) => `${nodes} cannot finish a branch: ${text}`),
    r.stores_differ && `The nodes find different databases under this name: ${byText(r.stores).map(([store, nodes]) => `${store} from ${nodes}`).join("; ")}`,
    r.held_branches > 0 && `${count(r.held_branches, "branch waits", "branches wait")} for an operator`,
    r.damaged_branches > 0 && `${count(r.damaged_branches, "branch was", "branches were")} found finished against the outcome; see the nodes' logs`,
    r.foreign_branches > 0 && `${count(r.foreign_branches, "branch", "branches")} of another cluster, which this one leaves alone`,
  ].filter(Boolean);
}

// byText lists once what several nodes say alike.
function byText(byNode) {
  const nodes = new Map();
  for (const [name, text] of Object.entries(byNode)) nodes.set(text, nodes.has(text) ? `${nodes.get(text)}, ${name}` : name);
  return [...nodes];
}

function doubts({ in_doubt, transactions, gaps }, open) {
  const line = (d) =>
    el("tr", { "data-key": d.id },
      el("td", {}, el("a", { class: "id", href: `#${new URLSearchParams({ tx: d.id })}`, "aria-current": open.split(".")[0] === d.id }, d.id),
        d.resources.length > 0 && el("p", { class: "note" }, `in ${d.resources.join(", ")}`)),
      el("td", {}, age(d.age_ms / 1000)), el("td", {}, outcome(d.outcome)), el("td", {}, waits(d.waits_for)));
  const head = el("tr", {}, ["Transaction", "For", "Outcome", "Waits for"].map((title) => el("th", { scope: "col" }, title)));
  return [
    transactions.length > 0
      ? el("div", { class: "scroll" }, el("table", {}, el("thead", {}, head), el("tbody", {}, transactions.map(line))))
      : el("p", {}, gaps.length > 0 ? state("idle", "Nothing that the nodes can see") : state("good", "Nothing")),
    in_doubt > transactions.length && el("p", { class: "note" }, `These are the oldest ${transactions.length} of at least ${number(in_doubt)}.`),
    gaps.length > 0 && el("p", { class: "note" }, `More may be in doubt: ${gaps.join("; ")}`),
  ];
}
