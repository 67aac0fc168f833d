// Pays with one key at each URL in turn, and then tries another amount with it.
const {SquareClient, SquareError} = require('square');

async function pay(baseUrl, amount) {
  const square = new SquareClient({baseUrl, token: 'stand-in'});
  try {
    const {payment} = await square.payments.create({sourceId: 'card', idempotencyKey: 'order-17', amountMoney: {amount, currency: 'EUR'}});
    console.log('paid', payment.id);
  } catch (error) {
    console.log(error instanceof SquareError ? `threw ${error.statusCode}` : `failed ${error}`);
  }
}

(async () => {
  const urls = process.argv.slice(2);
  for (const url of urls) await pay(url, 150n);
  await pay(urls[0], 151n);
})();
