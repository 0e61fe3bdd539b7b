// For check.py: takes the arguments of each step as a line of JSON, and answers with one.
const readline = require("node:readline");
const { Loop } = require("./loop");
const { connect, matrix } = require("./wire");

async function main(target, session) {
  const service = connect(target);
  const loop = await Loop.attach(service, session);
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const { x, r, ...options } = JSON.parse(line);
    const cost = r && { terms: [{ quadratic: { r: matrix(r) } }] };
    console.log(JSON.stringify(await loop.step(x, { cost, ...options }).catch(({ code }) => ({ code }))));
  }
  loop.close();
  service.close();
}

main(...process.argv.slice(2));
