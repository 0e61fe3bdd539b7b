// A plant in Node.js, written from control.proto alone. It prints each round as JSON.
//
//   npm install
//   node plant.js 127.0.0.1:50051 [ROUNDS] [DEADLINE_MS]
//
// Set DDFC_TOKEN if the server wants a bearer token. A round with no reply in time gets the fallback.
const { Loop } = require("./loop");
const { connect, matrix } = require("./wire");

// A cart with friction, pushed by a load and a sine: x' = A x + B (u + push).
const A = [[1, 0.1], [0, 0.95]];
const B = [[0.005], [0.1]];
const push = (round) => 0.5 + Math.sin(0.2 * round);
const dot = (row, vector) => row.reduce((sum, entry, i) => sum + entry * vector[i], 0);

async function main(target = "127.0.0.1:50051", rounds = 500, deadline = 50) {
  if (!(rounds > 0 && deadline > 0)) throw new Error("ROUNDS and DEADLINE_MS must be positive numbers");
  const service = connect(target);
  const { session } = await service.call("CreateSession", { spec: { dynamics: { a: matrix(A), b: matrix(B) } } });
  const loop = await Loop.attach(service, session.name);

  let x = [1, 0];
  for (let t = 1; t <= rounds; t++) {
    // Halfway, say that control has become cheap, and move the set-point. Each stays in force until the next.
    const cheap = { terms: [{ quadratic: { r: matrix([[0.1]]) } }] };
    const news = t === Math.floor(rounds / 2) ? { cost: cheap, xRef: [1, 0] } : {};
    const { round, u, fallback } = await loop.step(x, { deadline: Number(deadline), ...news });
    console.log(JSON.stringify({ round, x, u, fallback }));
    x = A.map((row, i) => dot(row, x) + dot(B[i], [u[0] + push(round)]));
  }

  loop.close();
  await service.call("DeleteSession", { name: session.name });
  service.close();
}

main(...process.argv.slice(2)).catch((error) => {
  console.error(error.message);
  process.exit(1);
});
