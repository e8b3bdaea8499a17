// The routes of openapi.json, each with a button that tries it.
import { byId, element } from "./dom.js";
import { get } from "./link.js";

const MOST_SHOWN = 20000;

function route(path, operation) {
  const { name: parameter, in: place } = operation.parameters?.find((one) => one.required) ?? {};
  if (place === "query") path += `?${parameter}={${parameter}}`;
  const input = element("input", { placeholder: parameter, ariaLabel: parameter, required: true });
  const answer = element("pre", { hidden: true });
  const form = element("form", { className: "card" },
    element("h2", {}, element("code", {}, `GET ${path}`)),
    element("p", {}, operation.summary),
    parameter ? input : "", " ", element("button", {}, "Try it"), answer);
  form.onsubmit = async (event) => {
    event.preventDefault();
    answer.hidden = false;
    try {
      const response = await get(path.slice(1).replace(/\{.*\}/, encodeURIComponent(input.value)));
      const isJson = response.headers.get("content-type") === "application/json";
      const text = isJson ? JSON.stringify(await response.json(), null, 2) : await response.text();
      answer.textContent = `${response.status}\n${text.slice(0, MOST_SHOWN)}`;
    } catch {
      answer.textContent = "The service did not answer.";
    }
  };
  return form;
}

const api = await (await get("openapi.json")).json();
byId("tally").textContent = api.info.version;
byId("routes").append(...Object.entries(api.paths).map(([path, item]) => route(path, item.get)));
