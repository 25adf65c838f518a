// Checks requests and their answers against a schema, with the reference implementation of GraphQL.
// It prints the name of each operation that it has seen, and fails at the first mistake.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { buildSchema, execute, parse, validate } from "graphql";

const [schemaFile, exchangesFile] = process.argv.slice(2);
const schema = buildSchema(readFileSync(schemaFile, "utf8"));
const names = new Set();
for (const [request, answer] of JSON.parse(readFileSync(exchangesFile, "utf8"))) {
  const document = parse(request.query);
  assert.deepEqual(validate(schema, document), []);
  // Running the request over its own answer checks the variables, and gives the answer back only if it fits.
  const result = await execute({
    schema,
    document,
    variableValues: request.variables,
    rootValue: answer.data,
    fieldResolver: (source, _arguments, _context, info) => source[info.path.key],
  });
  assert.equal(JSON.stringify(result.errors), undefined);
  assert.deepEqual(JSON.parse(JSON.stringify(result.data)), answer.data);
  names.add(document.definitions[0].name.value);
}
console.log([...names].join("\n"));
