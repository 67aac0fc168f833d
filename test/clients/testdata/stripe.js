// Makes the calls in the first argument at once, and prints what became of each.
const Stripe = require('stripe');

async function pay({url, path = '/v1/payment_intents', key, token = 'sk_test_stand_in', params = {}}) {
  const stripe = new Stripe(token, {host: '127.0.0.1', port: new URL(url).port, protocol: 'http', telemetry: false, maxNetworkRetries: 2});
  const options = key ? {idempotencyKey: key} : {};
  try {
    const payment = {amount: 150, currency: 'eur', ...params};
    const intent = await (path === '/v1/payment_intents' ? stripe.paymentIntents.create(payment, options) : stripe.rawRequest('POST', path, payment, options));
    return `paid ${intent.id}`;
  } catch (error) {
    return error instanceof Stripe.errors.StripeError ? `threw ${error.statusCode} ${error.code}` : `failed ${error}`;
  }
}

// The SDK leaves the connections of its retried attempts open, which would keep the process alive.
Promise.all(JSON.parse(process.argv[2]).map(pay)).then((results) => process.stdout.write(results.join('\n'), () => process.exit()));
