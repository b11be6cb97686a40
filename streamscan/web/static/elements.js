// Building blocks. Text only ever enters the page as text nodes, never as markup.
"use strict";

/** `el("td.number", {title: "..."}, "text", child)`. False and null children are skipped. */
function el(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes);
  if (children[0]?.constructor === Object) Object.assign(node, children.shift());
  fill(node, ...children);
  return node;
}

function fill(node, ...children) {
  node.replaceChildren(...children.flat().filter((child) => child || child === 0));
}

const card = (title, note, ...children) => el("section.card", el("div.card-head", el("h2", title), note), ...children);

const tile = (value, label, alarming) =>
  el(alarming ? "div.tile.alarming" : "div.tile", el("b", value), el("span", label));

const key = (style, label) => el("span.key", el(`i.${style}`), label);

function choice(label, names, selected, onChange) {
  const options = names.map((name, index) => el("option", { selected: index === selected }, name));
  const select = el("select", { ariaLabel: label, onchange: () => onChange(select.selectedIndex) }, options);
  return names.length > 1 && select;
}

/**
 * A table that sorts by any column. A column has `title`, `cell(row)` and `value(row)`.
 * `order` ({column, descending}) is changed in place, so that it outlives the table.
 */
function sortableTable(columns, rows, order, decorate = () => {}) {
  const table = el("table.sortable");
  const sortBy = (index) => {
    order.descending = order.column === index ? !order.descending : Boolean(columns[index].number);
    order.column = index;
    draw();
    table.querySelectorAll("th button")[index].focus();
  };
  const heading = (column, index) => {
    const ariaSort = order.column === index ? (order.descending ? "descending" : "ascending") : "none";
    const button = el("button", { onclick: () => sortBy(index), title: column.help ?? "" }, column.title);
    return el(column.number ? "th.number" : "th", { ariaSort, scope: "col" }, button);
  };
  const line = (row) => {
    const node = el(
      "tr",
      columns.map((column) => el(column.number ? "td.number" : "td", column.cell(row))),
    );
    decorate(node, row);
    return node;
  };
  const draw = () => {
    const { value } = columns[order.column];
    const rising = (a, b) => (value(a) > value(b)) - (value(a) < value(b));
    const sorted = [...rows].sort((a, b) => (order.descending ? rising(b, a) : rising(a, b)));
    fill(table, el("thead", el("tr", columns.map(heading))), el("tbody", sorted.map(line)));
  };
  draw();
  return el("div.scroll", table);
}
