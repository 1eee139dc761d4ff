// Comforts only: every page works without this file.
"use strict";

const REFRESH_MS = 3000;
const PATIENCE_MS = 20000;
const all = (selector, within = document) => [...within.querySelectorAll(selector)];

function enhance(within) {
  for (const hidden of all("[data-copy], .live", within)) hidden.hidden = false;
  // Not every browser lets the keyboard reach a table that scrolls.
  for (const part of all(".scroll", within)) {
    if (part.scrollWidth > part.clientWidth) part.tabIndex = 0;
  }
  // A chart is one stop for Tab, and the arrow keys move within it.
  for (const chart of all(".chart", within)) {
    for (const column of all(".column", chart).slice(0, -1)) column.tabIndex = -1;
  }
}

async function copy(button) {
  const text = button.parentElement.querySelector("pre");
  try {
    await navigator.clipboard.writeText(text.textContent);
    button.textContent = "Copied";
  } catch {
    // There is no clipboard without TLS, except on loopback.
    getSelection().selectAllChildren(text);
    button.textContent = "Selected";
  }
  setTimeout(() => (button.textContent = "Copy"), 1500);
}

function moveInChart(event) {
  if (!event.target.matches(".column")) return;
  const columns = all(".column", event.target.closest(".chart"));
  const at = columns.indexOf(event.target);
  const to = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: columns.length - 1 }[event.key];
  if (!columns[to]) return;
  event.preventDefault();
  event.target.tabIndex = -1;
  columns[to].tabIndex = 0;
  columns[to].focus();
}

function isInUse(region) {
  const selection = getSelection();
  return (
    region.querySelector(":focus-visible, :active, a:hover, button:hover") ||
    (!selection.isCollapsed && selection.containsNode(region, true))
  );
}

function replace(region, fresh) {
  if (!fresh || isInUse(region)) return;
  // With the first batch there are reports to show, and those are not in a live region.
  const waiting = (part) => part.querySelector("[data-until-traffic]");
  if (waiting(region) && !waiting(fresh)) return location.reload();
  for (const details of all("details[id]", fresh)) {
    details.open = document.getElementById(details.id)?.open ?? details.open;
  }
  const scrolled = all(".scroll", region).map((part) => part.scrollLeft);
  region.replaceChildren(...fresh.childNodes);
  all(".scroll", region).forEach((part, n) => (part.scrollLeft = scrolled[n] ?? 0));
  enhance(region);
}

// Each live region is replaced by its namesake from the address that it names.
async function refresh(regions) {
  const reply = await fetch(regions[0].dataset.live, {
    redirect: "manual",
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  if (reply.type === "opaqueredirect") return location.assign(location.pathname + location.search);
  if (!reply.ok && reply.status !== 400) throw new Error(reply.statusText);
  const page = new DOMParser().parseFromString(await reply.text(), "text/html");
  for (const region of regions) replace(region, page.getElementById(region.id));
}

async function keepFresh(regions) {
  for (;;) {
    await new Promise((wake) => setTimeout(wake, REFRESH_MS));
    if (document.hidden) continue;
    const failed = await refresh(regions).then(() => false, () => true);
    document.getElementById("stale").hidden = !failed;
    for (const mark of all(".live")) mark.hidden = failed;
  }
}

document.addEventListener("click", (event) => {
  if (event.target.matches("[data-copy]")) copy(event.target);
});
document.addEventListener("submit", (event) => {
  const question = event.target.dataset.confirm;
  if (question && !confirm(question)) event.preventDefault();
});
document.addEventListener("keydown", moveInChart);

enhance(document);
// Reloading a page with a new secret then asks for the page, and does not send the form again.
if (document.querySelector("[data-shown-once]")) history.replaceState(null, "", location.href);
// On a phone the links are a row that scrolls.
for (const link of all(".side [aria-current]")) link.parentElement.scrollLeft = link.offsetLeft - 80;
if (all("[data-live]").length) keepFresh(all("[data-live]"));
