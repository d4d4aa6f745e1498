// The pages work without this script. It adds the theme, local time, copying and the live tail.
"use strict";

const MAX_LIVE_ROWS = 500;

document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "system";

/** @param {ParentNode} within */
function showTimes(within) {
  const isLocal = localStorage.getItem("zone") === "local";
  for (const element of within.querySelectorAll("time")) {
    const time = new Date(element.dateTime);
    const shifted = new Date(time.getTime() - (isLocal ? time.getTimezoneOffset() * 60000 : 0));
    const text = Number.isNaN(shifted.getTime()) ? element.dateTime : shifted.toISOString().slice(0, 19).replace("T", " ");
    if (element.textContent !== text) element.textContent = text;
  }
}

function showSettings() {
  for (const select of document.querySelectorAll("header select")) {
    const saved = localStorage.getItem(select.id);
    if (saved && select instanceof HTMLSelectElement) select.value = saved;
  }
  showTimes(document);
}

/**
 * @param {HTMLElement} status
 * @param {Element} rows
 */
function follow(status, rows) {
  const tail = new EventSource(status.dataset.source ?? "");
  /** @param {string} why */
  const stop = (why) => {
    tail.close();
    status.textContent = why;
  };
  tail.addEventListener("row", (event) => {
    // The server has escaped the row, like every other part of the page.
    const template = document.createElement("template");
    template.innerHTML = event.data;
    showTimes(template.content);
    rows.prepend(template.content);
    rows.children[MAX_LIVE_ROWS]?.remove();
  });
  tail.addEventListener("status", (event) => (status.textContent = event.data));
  tail.addEventListener("end", (event) => stop(event.data));
  // A new connection would skip the events in between without saying so.
  tail.addEventListener("error", () => stop("The tail has stopped, or the console has too many. Reload the page to go on."));
}

// A page arrives card by card.
const arrivals = new MutationObserver(showSettings);
arrivals.observe(document.documentElement, { childList: true, subtree: true });

document.addEventListener("DOMContentLoaded", () => {
  arrivals.disconnect();
  showSettings();
  const [status, rows] = [document.getElementById("tail"), document.querySelector("#live-rows tbody")];
  if (status && rows) follow(status, rows);
});

document.addEventListener("change", ({ target }) => {
  if (!(target instanceof HTMLSelectElement) || !target.closest("header")) return;
  localStorage.setItem(target.id, target.value);
  document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "system";
  showTimes(document);
});

document.addEventListener("click", async ({ target }) => {
  const command = target instanceof HTMLElement && "copy" in target.dataset ? target.previousElementSibling : null;
  if (!command || !(target instanceof HTMLElement)) return;
  try {
    await navigator.clipboard.writeText(command.textContent ?? "");
    target.textContent = "Copied";
    setTimeout(() => (target.textContent = "Copy"), 1500);
  } catch {
    // Browsers allow the clipboard only with TLS or on localhost.
    getSelection()?.selectAllChildren(command);
  }
});
