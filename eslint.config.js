import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["**/*", "!glmcred/", "!glmcred/workbench/", "!glmcred/workbench/static/", "!glmcred/workbench/static/*.js"] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.browser },
    rules: {
      eqeqeq: "error",
      "prefer-const": "error",
      // Users' text must never be read as markup.
      "no-restricted-properties": ["error", ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({ property }))],
    },
  },
];
