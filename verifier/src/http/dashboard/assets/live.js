// @ts-check
// Keeps a page current, and signs in by a link. Everything else works without this script.
"use strict";

const REFRESH_MS = 2000;
const TIMEOUT_MS = 8000;

/**
 * Makes `shown` like `fresh` in place, so that focus, selection and open details stay as they are.
 * @param {ChildNode} shown
 * @param {ChildNode} fresh
 * @returns {void}
 */
function morph(shown, fresh) {
  if (shown.isEqualNode(fresh)) return;
  if (!(shown instanceof Element && fresh instanceof Element && shown.tagName === fresh.tagName)) {
    shown.replaceWith(fresh);
    return;
  }
  for (const name of shown.getAttributeNames()) {
    if (name !== "open" && !fresh.hasAttribute(name)) shown.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  }
  const [old, next] = [[...shown.childNodes], [...fresh.childNodes]];
  next.forEach((child, index) => (old[index] ? morph(old[index], child) : shown.append(child)));
  old.slice(next.length).forEach((child) => child.remove());
}

/**
 * Loads this page again. XMLHttpRequest parses it without running anything, so no text becomes markup here.
 * @returns {Promise<XMLHttpRequest>}
 */
function load() {
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    request.open("GET", location.pathname + location.search);
    request.responseType = "document";
    request.timeout = TIMEOUT_MS;
    request.onloadend = () => resolve(request);
    request.send();
  });
}

/**
 * @param {HTMLElement} pause The button that stops the updates.
 * @param {HTMLElement} stale Where to say that the page is out of date.
 * @returns {void}
 */
function keepCurrent(pause, stale) {
  let [currentAt, isPaused, isLoading] = [new Date(), false, false];
  /** @type {(why: string) => void} */
  const warn = (why) => {
    const text = why && `${why} This page shows the state at ${currentAt.toISOString().slice(0, 19).replace("T", " ")} UTC.`;
    if (stale.textContent !== text) stale.textContent = text;
  };
  /** @type {() => Promise<void>} */
  const refresh = async () => {
    if (isPaused || isLoading || document.hidden) return;
    isLoading = true;
    const { status, responseXML: page } = await load();
    isLoading = false;
    if (isPaused) return;
    if (status === 404 || page?.getElementById("sign-in")) return location.reload();
    if (status !== 200 || !page) return warn("The verifier does not answer.");
    for (const region of document.querySelectorAll("[data-live]")) {
      const fresh = page.getElementById(region.id);
      if (fresh) morph(region, fresh);
    }
    currentAt = new Date();
    warn("");
  };
  pause.hidden = false;
  pause.addEventListener("click", () => {
    isPaused = !isPaused;
    pause.textContent = isPaused ? "Resume updates" : "Pause updates";
    if (isPaused) warn("Updates are paused.");
    refresh();
  });
  document.addEventListener("visibilitychange", refresh);
  setInterval(refresh, REFRESH_MS);
}

/**
 * The token is in the link's fragment, which no server or proxy logs.
 * @param {HTMLFormElement} form
 * @returns {void}
 */
function signInByLink(form) {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return;
  history.replaceState(null, "", location.pathname + location.search);
  form["token"].value = token;
  form.submit();
}

const [pause, stale, signIn] = ["pause", "stale", "sign-in"].map((id) => document.getElementById(id));
if (pause && stale && document.querySelector("[data-live]")) keepCurrent(pause, stale);
if (signIn instanceof HTMLFormElement) {
  signInByLink(signIn);
  addEventListener("hashchange", () => signInByLink(signIn));
}
