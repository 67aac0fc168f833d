// An application that owns its table through TypeORM's synchronize. It pays for each key that it reads, and prints the charge.
const readline = require("node:readline");
const { DataSource, EntitySchema } = require("typeorm");

const PaymentKey = new EntitySchema({
  name: "PaymentKey",
  tableName: "payment_keys",
  columns: {
    id: { type: "bigint", primary: true, generated: true },
    key: { type: "text", unique: true },
    state: { type: "text", default: "pending" },
    charge: { type: "text", nullable: true },
    created_at: { type: "timestamptz", createDate: true },
  },
});

async function main() {
  const source = await new DataSource({ type: "postgres", url: process.argv[2], entities: [PaymentKey], synchronize: true }).initialize();
  const keys = source.getRepository(PaymentKey);
  console.log("ready");
  for await (const key of readline.createInterface({ input: process.stdin })) {
    const claim = await keys.save({ key });
    await keys.save({ ...claim, state: "completed", charge: "ch_" + key });
    console.log((await keys.findOneByOrFail({ key })).charge);
  }
  await source.destroy();
}

main();
