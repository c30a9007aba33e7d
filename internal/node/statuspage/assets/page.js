// The page's life: the token, the polling, and what to say when the node is silent.
import { byId, el, show, state } from "./dom.js";
import { age, clock } from "./format.js";
import { clearOverview, showOverview } from "./overview.js";
import { showTransaction } from "./transaction.js";

const pollMs = 1000;
// Longer than a node takes to give up on its peers.
const timeoutMs = 5000;
const wrongToken = "That is not this cluster's token.";

const main = document.querySelector("main");
let session; // {token, ended}, while signed in
let overview; // the latest
let heardAt; // when it came

// ask returns the node's answer, or throws an error whose message is for the reader.
async function ask(path, { token, ended }) {
  let response, body;
  try {
    const signal = AbortSignal.any([ended.signal, AbortSignal.timeout(timeoutMs)]);
    response = await fetch(path, { headers: { Authorization: `Bearer ${token}` }, redirect: "error", signal });
    body = await response.json();
  } catch {
    throw new Error(`${overview?.node ?? "The node"}, which serves this page, does not answer.`);
  }
  if (response.status === 403) signOut("That is one application's token. This page needs the shared token or the admin key.");
  if (response.status === 401) signOut(overview ? "The cluster no longer takes that token." : wrongToken);
  if (!response.ok) throw new Error(body.detail);
  return body;
}

// poll asks about once a second, until `ended` aborts.
async function poll(path, asker, answered, failed) {
  const { signal } = asker.ended;
  while (!signal.aborted) {
    const pause = new Promise((resolve) => setTimeout(resolve, pollMs));
    await ask(path, asker).then(
      (answer) => signal.aborted || answered(answer),
      (error) => signal.aborted || failed(error.message),
    );
    await pause;
  }
}

function fresh(answer) {
  [overview, heardAt] = [answer, Date.now()];
  const first = main.hidden;
  main.hidden = false;
  main.classList.remove("stale");
  show(byId("stale"));
  show(byId("source"), `As ${overview.node} saw it at ${clock(heardAt)}`);
  document.title = `${showOverview(overview, wanted())} · Paxos Commit`;
  if (first) follow();
}

function stale(why) {
  main.classList.add("stale");
  document.title = "Stale · Paxos Commit";
  if (!overview) return show(byId("stale"), state("warn", "No data yet"), el("span", {}, `${why} Trying again.`));
  const others = overview.nodes.filter((n) => n.name !== overview.node && n.up).map((n) => n.name);
  show(byId("stale"), state("warn", `Stale since ${clock(heardAt)}`),
    el("span", {}, `${why} Trying again.`, others.length > 0 && ` The same page is on ${others.join(", ")}.`));
  show(byId("source"), `As ${overview.node} saw it ${age((Date.now() - heardAt) / 1000)} ago`);
}

// The open transaction is named in the fragment, so that a link to it can be passed on.
const wanted = () => new URLSearchParams(location.hash.slice(1)).get("tx") ?? "";
let following;

function follow() {
  following?.abort();
  const id = (byId("wanted").value = wanted());
  show(byId("transaction"), id && session && el("p", { class: "quiet" }, "Asking the acceptors…"));
  if (!id || !session) return;
  following = new AbortController();
  let shown;
  poll(`ui/transaction?${new URLSearchParams({ id })}`, { token: session.token, ended: following },
    (answer) => showTransaction((shown = answer)),
    (why) => showTransaction(shown, why));
}

function signIn(token) {
  session = { token, ended: new AbortController() };
  sessionStorage.setItem("token", token);
  byId("sign-in").hidden = true;
  byId("sign-out").hidden = false;
  poll("ui/overview", session, fresh, stale);
}

function signOut(why) {
  session?.ended.abort();
  session = overview = undefined;
  sessionStorage.removeItem("token");
  follow();
  clearOverview();
  show(byId("stale"));
  show(byId("source"));
  show(byId("refusal"), why && state("bad", why));
  document.title = "Paxos Commit";
  main.hidden = byId("sign-out").hidden = true;
  byId("sign-in").hidden = false;
  byId("token").focus();
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  const token = byId("token").value.trim();
  byId("token").value = "";
  // fetch would refuse anything else, and that would look like a silent node.
  if (/^[ -~]{1,4096}$/.test(token)) signIn(token);
  else signOut(wrongToken);
});

byId("sign-out").addEventListener("click", () => signOut());

byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  const tx = byId("wanted").value.trim();
  // The token may still be on the clipboard, and must not get into a URL.
  if (tx === session.token) byId("wanted").value = "";
  else location.hash = tx && new URLSearchParams({ tx });
});

addEventListener("hashchange", () => {
  follow();
  if (wanted() && !byId("inspector").contains(document.activeElement)) byId("inspector").focus();
});

const kept = sessionStorage.getItem("token");
if (kept) signIn(kept);
else signOut();
