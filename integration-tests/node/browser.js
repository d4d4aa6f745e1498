// Debian's Chromium, and the checks that every page of the console must pass.
// `SCREENSHOTS=FOLDER node browser.js ADDRESS PATH...` also saves a picture of each page.
const assert = require("node:assert/strict");
const axe = require("axe-core");
const { chromium } = require("playwright-core");

const LOOKS = [
  { name: "light", colorScheme: "light", width: 1280 },
  { name: "dark", colorScheme: "dark", width: 1280 },
  { name: "narrow", colorScheme: "light", width: 375 },
];

/** Signs in at `address`, runs `work`, and fails if the browser has logged an error meanwhile. */
async function withPage(address, work) {
  const args = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  const browser = await chromium.launch({ executablePath: process.env.CHROMIUM ?? "/usr/bin/chromium", args });
  try {
    const context = await browser.newContext({ baseURL: address, timezoneId: "Asia/Kolkata" });
    context.setDefaultTimeout(90000);
    const [page, errors] = [await context.newPage(), []];
    page.on("console", (message) => ["error", "warning"].includes(message.type()) && errors.push(message.text()));
    page.on("pageerror", (error) => errors.push(error.message));
    page.on("dialog", (dialog) => errors.push(`a dialog: ${dialog.message()}`));
    await page.goto(address);
    await work(page);
    assert.deepEqual(errors, []);
  } finally {
    await browser.close();
  }
}

async function inspect(page) {
  await page.evaluate(axe.source);
  const name = page.url().replace(/.*\d\//, "").replace(/\W+/g, "-").slice(0, 40) || "overview";
  for (const look of [...LOOKS].reverse()) {
    await page.emulateMedia({ colorScheme: look.colorScheme });
    await page.setViewportSize({ width: look.width, height: 800 });
    if (process.env.SCREENSHOTS) {
      await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}-${look.name}.png`, fullPage: true, caret: "initial" });
    }
    const { violations } = await page.evaluate("axe.run({ preload: false, resultTypes: ['violations'] })");
    const serious = violations.filter(({ impact }) => ["serious", "critical"].includes(impact));
    assert.deepEqual(serious.map(({ id, nodes }) => `${id}: ${nodes[0].html} ${nodes[0].failureSummary}`), [], `${name}, ${look.name}`);
    assert.equal(await page.evaluate("document.documentElement.scrollWidth"), look.width, `${name} is wider than the screen`);
  }
}

module.exports = { withPage, inspect };

if (require.main === module) {
  withPage(process.argv[2], async (page) => {
    for (const path of process.argv.slice(3)) {
      await page.goto(path);
      await inspect(page).catch((error) => {
        console.error(error.message, error.actual);
        process.exitCode = 1;
      });
    }
  });
}
