// Loaded before a recipe, so that its text needs no change: every Stripe client goes to the stand-in.
const Stripe = require('stripe');

require.cache[require.resolve('stripe')].exports = (token) =>
  new Stripe(token, {host: '127.0.0.1', port: process.env.STAND_IN_PORT, protocol: 'http', telemetry: false});
