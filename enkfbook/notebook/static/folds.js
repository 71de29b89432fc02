// What a section holds besides headings, their anchors and optional folds.
const MAIN_LINE = "section > :not(h2, h3, h4, h5, h6, span, section, .enkf-optional)";

// Open the folds that a link leads into: those around its target, and the
// one under a heading that it names, or all of a section that is only folds.
function openFolds() {
  const target = document.getElementById(decodeURIComponent(location.hash.slice(1)));
  if (!target) return;
  const under = target.querySelector(MAIN_LINE) ? ":scope > :is(h2, h3, h4) + " : "";
  const folds = [...target.querySelectorAll(`${under}details.enkf-optional`)];
  for (let fold = target.closest("details"); fold; fold = fold.parentElement.closest("details")) {
    folds.push(fold);
  }
  folds.forEach(fold => (fold.open = true));
  if (folds.length) target.scrollIntoView();
}

window.addEventListener("hashchange", openFolds);
window.addEventListener("load", openFolds);

// Printing a page prints all of it.
window.addEventListener("beforeprint", () => {
  document.querySelectorAll("details.enkf-optional").forEach(each => (each.open = true));
});
