// The checkboxes that open the drawers answer only to the space bar. This adds Enter and Escape,
// and moves the focus into a drawer that opens.
const DRAWERS = { __navigation: ".sidebar-drawer", __toc: ".toc-drawer" };

document.addEventListener("keydown", ({ key, target }) => {
  if (key === "Enter" && target.matches(".sidebar-toggle")) target.click();
  const open = document.querySelector(".sidebar-toggle:checked");
  if (key === "Escape" && open) {
    open.checked = false;
    open.focus();
  }
});

document.addEventListener("change", ({ target }) => {
  if (!target.matches(".sidebar-toggle:checked")) return;
  const drawer = document.querySelector(DRAWERS[target.id]);
  drawer.tabIndex = -1;
  drawer.focus({ preventScroll: true });
});
