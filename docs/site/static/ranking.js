// Sphinx ranks any API name that contains a search term above every page. A page that is named
// after the term is the better first answer.
document.addEventListener("DOMContentLoaded", () => {
  if (typeof Scorer === "undefined") return;
  const query = new URLSearchParams(location.search).get("q") ?? "";
  const terms = splitQuery(query.toLowerCase());
  Scorer.score = ([page, title, anchor, , score]) => {
    const words = splitQuery(`${page} ${title}`.toLowerCase());
    const isNamedAfter = !anchor && terms.every((term) => words.includes(term));
    return isNamedAfter ? score + 100 : score;
  };
});
