import { byId, el, quiet, show, state } from "./dom.js";

const tones = { committed: "good", prepared: "good", aborted: "bad", pending: "warn", unknown: "warn" };

// outcome shows a transaction's outcome, or a vote's value.
export const outcome = (word) => state(tones[word] ?? "idle", word);

export const waits = (causes) => causes.map((cause) => el("p", {}, cause));

const note = (text) => text && el("span", { class: "note" }, text);
const moment = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "medium", hourCycle: "h23" });

// showTransaction shows the last answer, if there is one, and why no newer has come.
export function showTransaction(t, failure) {
  show(byId("transaction"), failure && el("p", { role: "alert" }, state("warn", failure)), t && [
    el("p", { class: "summary" }, el("strong", { class: "id" }, t.id), outcome(t.outcome),
      quiet(`began ${moment(t.began)}, deadline ${moment(t.deadline)}`)),
    !t.known && el("p", {}, "No node that answered has a record of it, or has seen a branch of it."),
    waits(t.waits_for.map((cause) => [quiet("Waits for "), cause])),
    el("div", { class: "scroll", tabindex: 0, role: "group", "aria-label": "Branches by acceptors" }, grid(t)),
    t.acceptors.map((a) => a.answered && a.note && el("p", { class: "note" }, `${a.name}: ${a.note}`)),
  ]);
}

function grid({ acceptors, instances }) {
  const rostered = instances.some((instance) => instance.on_roster);
  const column = (a) =>
    el("th", { scope: "col" }, el("strong", {}, a.name),
      note(a.answered ? `promised ${a.promised}${a.learned ? `, learned ${a.learned}` : ""}` : "no answer"));
  const line = (instance) =>
    el("tr", { "data-key": instance.xid ?? "roster" }, el("th", { scope: "row" }, title(instance, rostered)),
      instance.votes.map((vote, i) => el("td", {}, cell(instance, vote, acceptors[i]))));
  return el("table", { class: "grid" },
    el("thead", {}, el("tr", {}, el("th", { scope: "col" }, "Instance"), acceptors.map(column))),
    el("tbody", {}, instances.map(line)));
}

const places = { committed: "committed", prepared: "still prepared", absent: "not listed", unknown: "state unknown" };

function title(instance, rostered) {
  if (instance.kind === "roster") return ["roster", note("the set of branches")];
  const branch = `branch ${instance.xid.split(".").at(-1)}`;
  return [instance.resource ?? "unnamed", note(`${branch}, ${places[instance.state] ?? instance.state}`),
    rostered && !instance.on_roster && note("not on the roster, so it rolls back")];
}

function cell(instance, vote, acceptor) {
  if (!acceptor.answered) return quiet("unknown");
  if (!vote.value) return quiet("no vote");
  const value = instance.kind === "roster" && vote.value === "prepared" ? state("good", "the set") : outcome(vote.value);
  return [value, note(`ballot ${vote.ballot}`)];
}
