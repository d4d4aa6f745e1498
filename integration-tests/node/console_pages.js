// Walks through the console as a user would. The argument has what the Kafka clients saw.
const assert = require("node:assert/strict");
const { execFileSync } = require("node:child_process");
const fs = require("node:fs");
const { withPage, inspect } = require("./browser.js");

const { address, topic, secret, records, hostileId, binaries, gateway } = JSON.parse(process.argv[2]);

const column = (page, card, index) => page.locator(`#${card} tbody tr > td:nth-child(${index})`).allInnerTexts();
const distinct = (texts) => [...new Set(texts)].sort();
const shell = (command) => execFileSync("bash", ["-c", command], { env: { PATH: `${binaries}:${process.env.PATH}` }, encoding: "utf8" });
const commandOf = (page, card) => page.locator(`#${card} .command code`).textContent();
const lines = (text) => text.trim().split("\n");

async function open(page, role, name) {
  await Promise.all([page.waitForEvent("load"), page.getByRole(role, { name, exact: true }).first().click()]);
}

async function download(page, name) {
  const [file] = await Promise.all([page.waitForEvent("download"), page.getByRole("link", { name }).click()]);
  return fs.readFileSync(await file.path(), "utf8");
}

async function overview(page) {
  assert.ok(!page.url().includes("token"));
  assert.equal(await page.evaluate("document.cookie"), "");
  assert.equal(await page.locator("#failed strong").innerText(), "1");
  assert.equal(await page.locator("#changes strong").innerText(), "1");
  assert.match(await page.locator("#verdict strong").innerText(), /^Verified/);
  assert.deepEqual(await column(page, "integrity", 1), ["Crash"]);
  assert.ok((await page.locator("rect.lapse.crash").count()) > 0);
  assert.deepEqual(distinct(await column(page, "trouble", 2)), ["ClientSaslAuthFailure", "OperationDenied"]);
  assert.ok((await column(page, "trouble", 5)).includes(secret));
  assert.deepEqual(await column(page, "admin", 3), ["User:admin"]);
  assert.match(shell(await commandOf(page, "integrity")), /OK/);
  await inspect(page);
}

async function record(page) {
  await open(page, "link", "Record");
  await inspect(page);
  await page.getByLabel("Topic", { exact: true }).focus();
  for (const value of [topic, "1", "7"]) {
    await page.keyboard.type(value);
    await page.keyboard.press("Tab");
  }
  await Promise.all([page.waitForEvent("load"), page.keyboard.press("Enter")]);
  assert.deepEqual(await column(page, "writers", 1), ["User:alice"]);
  assert.deepEqual(await column(page, "readers", 1), ["User:bob"]);
  assert.deepEqual(await column(page, "readers", 2), [hostileId]);
  await inspect(page);
  await page.goto(`/record?topic=${topic}&partition=1&offset=${records.byPartition[1]}`);
  assert.equal(await page.locator("#writers .empty, #readers .empty").count(), 2);
}

async function topicPage(page) {
  await open(page, "link", "Topics");
  await inspect(page);
  await open(page, "link", topic);
  assert.deepEqual(await page.locator(".nodes a").allInnerTexts(), ["User:alice", "User:bob"]);
  assert.deepEqual(await column(page, "flows", 3), [`${records.written}`, `${records.read}`]);
  for (const [partition, count] of records.byPartition.entries()) {
    assert.deepEqual(await page.locator(`[data-partition="${partition}"] .offsets`).allInnerTexts(), [`0-${count - 1}`, `0-${count - 1}`]);
  }
  await inspect(page);
}

async function principal(page) {
  await open(page, "link", "User:bob");
  assert.deepEqual(await column(page, "addresses", 1), ["127.0.0.1"]);
  assert.ok((await column(page, "clients", 1)).includes(hostileId));
  assert.deepEqual(distinct(await column(page, "denials", 5)), [secret]);
  const script = await download(page, "Download kafka-acls script");
  assert.ok(script.includes(topic) && !script.includes(secret) && !script.includes("alice"), script);
  await inspect(page);
  await Promise.all([page.waitForEvent("load"), page.locator("#logins a.mono").first().click()]);
  const events = await column(page, "results", 2);
  assert.ok(events[0] === "ClientAccept" && events.includes("ClientSaslAuthSuccess") && events.at(-1) === "ClientClose", `${events}`);
  await inspect(page);
}

async function search(page) {
  await open(page, "link", "Search");
  await page.getByLabel("Events", { exact: true }).first().fill("write");
  await page.getByLabel("Topic", { exact: true }).fill(topic);
  await open(page, "button", "Search");
  await inspect(page);
  const [exported, csv] = [await download(page, "Export JSON"), await download(page, "Export CSV")];
  assert.equal(lines(exported).reduce((sum, line) => sum + JSON.parse(line).records, 0), records.written);
  assert.equal(lines(csv).length, lines(exported).length + 1);
  assert.deepEqual(lines(shell(await commandOf(page, "results"))).reverse(), lines(exported));

  const utc = Date.parse(`${(await column(page, "results", 1))[0]}Z`);
  await page.getByLabel("Time zone").selectOption("local");
  assert.equal(Date.parse(`${(await column(page, "results", 1))[0]}Z`) - utc, 5.5 * 3600000);

  await page.goto("/search?order=oldest&event=Write,Read,OperationAllowed,ClientAccept,ClientClose,BrokerConnect,BrokerClose");
  const [all, shown] = [lines(shell(await commandOf(page, "results"))).map((line) => JSON.parse(line)), []];
  await page.getByRole("button", { name: /^JSON/ }).first().click();
  assert.deepEqual(JSON.parse(await page.locator(":popover-open pre").innerText()), all[0]);
  await page.keyboard.press("Escape");
  for (;;) {
    shown.push(...(await page.locator(".json pre").allTextContents()).map((text) => JSON.parse(text)));
    if (!(await page.locator("[rel=next]").count())) break;
    await open(page, "link", "Next page");
  }
  assert.ok(page.url().includes("after="));
  assert.deepEqual(shown, all);
}

async function tail(page) {
  await page.goto("/search?event=ClientSaslAuthFailure");
  await open(page, "link", "Follow live");
  await page.getByText("Following.").waitFor();
  const login = "-X security.protocol=SASL_PLAINTEXT -X sasl.mechanism=PLAIN -X sasl.username='<img src=x>' -X sasl.password=no";
  shell(`! kcat -L -m 1 -b ${gateway} ${login} 2>/dev/null`);
  await page.locator("#live-rows td.details").first().waitFor();
  assert.ok((await column(page, "live", 6)).every((details) => details.includes("<img src=x>")));
  await inspect(page);
}

withPage(address, async (page) => {
  for (const step of [overview, record, topicPage, principal, search, tail]) await step(page);
  await page.goto("/verify");
  assert.match(await page.locator("#verdict strong").innerText(), /^Verified/);
  await inspect(page);
});
