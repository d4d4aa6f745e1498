const js = require("@eslint/js");
const globals = require("globals");

module.exports = [
  js.configs.recommended,
  { ignores: ["assets/**"], languageOptions: { sourceType: "commonjs", globals: globals.node } },
  { files: ["assets/**/*.js"], languageOptions: { sourceType: "script", globals: globals.browser } },
];
