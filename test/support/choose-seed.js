export default function chooseSeed() {
  process.env.SEED ||= String(Math.floor(Math.random() * 2 ** 31));
  console.log(`Random tests use SEED=${process.env.SEED}`);
}
