// @ts-check
// Keeps a page current, and signs in by a link. Everything else works without this script.
"use strict";

const REFRESH_MS = 2000;
/** A page that has waited this long for an update says so, without waiting for the request to fail. */
const PATIENCE_MS = 2500;
const TIMEOUT_MS = 8000;

/** Whether a form is on its way. Until its answer comes, the page stays as it is. */
let isSubmitting = false;

/**
 * Makes `shown` like `fresh` in place, so that selection and open details stay as they are.
 * @param {ChildNode} shown
 * @param {ChildNode} fresh
 * @returns {void}
 */
function morph(shown, fresh) {
  if (shown.isEqualNode(fresh)) return;
  const isAlike = shown instanceof Element && fresh instanceof Element && shown.tagName === fresh.tagName;
  if (!isAlike || shown.getAttribute("data-key") !== fresh.getAttribute("data-key")) {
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
 * What a control does. Two controls with the same purpose can stand for each other.
 * @param {Element} control
 * @returns {string}
 */
function purposeOf(control) {
  const form = control.closest("form");
  const sent = form ? [form.getAttribute("action"), ...new FormData(form)] : [];
  return JSON.stringify([control.tagName, control.getAttribute("href"), control.closest("[data-key]")?.getAttribute("data-key"), sent]);
}

/**
 * Rows move, so the focus follows what it was on and not its place. If that is gone, no other control gets it.
 * @param {Element} region
 * @param {Element} fresh
 * @returns {void}
 */
function update(region, fresh) {
  const focused = region.contains(document.activeElement) ? document.activeElement : null;
  const purpose = focused && purposeOf(focused);
  morph(region, fresh);
  if (!focused || (focused === document.activeElement && purposeOf(focused) === purpose)) return;
  const same = [...region.querySelectorAll("a, button, summary")].find((control) => purposeOf(control) === purpose);
  const target = same ?? document.getElementById("content");
  if (target instanceof HTMLElement) target.focus({ preventScroll: true });
}

/**
 * Loads a page. XMLHttpRequest parses it without running anything, so no text becomes markup here.
 * @param {string} address
 * @returns {Promise<XMLHttpRequest>}
 */
function load(address) {
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    request.open("GET", address);
    request.setRequestHeader("Accept", "text/html");
    request.responseType = "document";
    request.timeout = TIMEOUT_MS;
    request.onloadend = () => resolve(request);
    request.send();
  });
}

/**
 * Stands for the sign-in that a page was made for.
 * @param {Document} page
 * @returns {string | null | undefined}
 */
function signInOf(page) {
  return page.querySelector(".top [name=csrf]")?.getAttribute("value");
}

/**
 * @param {HTMLElement} pause The button that stops the updates.
 * @param {HTMLElement} stale Where to say that the page is out of date.
 * @returns {void}
 */
function keepCurrent(pause, stale) {
  // A name may become another device's, so a device's page goes by its instance ID.
  const address = (document.querySelector("[data-source]")?.getAttribute("data-source") ?? location.pathname) + location.search;
  let [currentAt, isPaused, isLoading, hasFailed] = [new Date(), false, false, false];
  /** @type {(why: string) => void} */
  const warn = (why) => {
    const text = why && `${why} This page shows the state at ${currentAt.toISOString().slice(0, 19).replace("T", " ")} UTC.`;
    if (stale.textContent !== text) stale.textContent = text;
  };
  /** @type {() => Promise<void>} */
  const refresh = async () => {
    if (isPaused || isLoading || isSubmitting || document.hidden) return;
    isLoading = true;
    const slow = setTimeout(() => isPaused || hasFailed || warn("The verifier is slow to answer."), PATIENCE_MS);
    const { status, responseXML: page } = await load(address);
    clearTimeout(slow);
    isLoading = false;
    if (isPaused || isSubmitting) return;
    hasFailed = status !== 200;
    if (status === 0 || status >= 500 || !page) {
      return warn(page?.getElementById("problem")?.textContent ?? "The verifier does not answer.");
    }
    const regions = [...document.querySelectorAll("[data-live]")].map((region) => ({ region, fresh: page.getElementById(region.id) }));
    // Someone else is signed in now, or what the page is about is gone or done.
    if (signInOf(page) !== signInOf(document) || regions.some(({ fresh }) => !fresh)) return location.replace(address);
    for (const { region, fresh } of regions) {
      if (fresh) update(region, fresh);
    }
    currentAt = new Date();
    if (!document.hidden) warn("");
  };
  pause.hidden = false;
  pause.addEventListener("click", () => {
    isPaused = !isPaused;
    pause.textContent = isPaused ? "Resume updates" : "Pause updates";
    warn(isPaused ? "Updates are paused." : "Updating…");
    refresh();
  });
  /** A tab turns grey as it goes to the back, so that it never comes to the front with old green. */
  const onVisibility = () => {
    if (document.hidden && !isPaused && !hasFailed) warn("Updating…");
    refresh();
  };
  document.addEventListener("visibilitychange", onVisibility);
  if (document.hidden) onVisibility();
  setInterval(refresh, REFRESH_MS);
}

/**
 * Shows that a form is on its way, and keeps a second click from sending it again.
 * @param {SubmitEvent} event
 * @returns {void}
 */
function onSubmit(event) {
  if (!(event.target instanceof HTMLFormElement) || event.target.method !== "post") return;
  if (isSubmitting && event.submitter?.hasAttribute("aria-disabled")) return event.preventDefault();
  const [button, text] = [event.submitter, event.submitter?.textContent ?? ""];
  if (!button) return;
  isSubmitting = true;
  button.setAttribute("aria-disabled", "true");
  button.textContent = button.getAttribute("data-busy") ?? text;
  // If the user stops the request, the page is still here, and must not stay frozen.
  setTimeout(() => {
    isSubmitting = false;
    button.removeAttribute("aria-disabled");
    button.textContent = text;
  }, 15_000);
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
document.addEventListener("submit", onSubmit);
// A page that the browser has kept for its Back button is as old as when it was left.
addEventListener("pageshow", (event) => event.persisted && location.reload());
if (signIn instanceof HTMLFormElement) {
  signInByLink(signIn);
  addEventListener("hashchange", () => signInByLink(signIn));
}
