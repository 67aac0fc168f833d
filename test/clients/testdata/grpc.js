// "serve ADDRESS NAME" is a payment service whose messages are plain text. "call ADDRESS KEY..." is its client.
const grpc = require('@grpc/grpc-js');

const method = (name, responseStream) => ({
  path: `/shop.Payments/${name}`, requestStream: false, responseStream,
  requestSerialize: Buffer.from, requestDeserialize: String, responseSerialize: Buffer.from, responseDeserialize: String,
});
const service = {charge: method('Charge', false), watch: method('Watch', true)};
const [, , role, address, ...rest] = process.argv;

function serve(name) {
  const server = new grpc.Server();
  server.addService(service, {
    charge(call, answer) {
      const [key] = call.metadata.get('idempotency-key');
      const trailer = new grpc.Metadata();
      trailer.set('receipt', `r-${key}`);
      if (key === 'declined') return answer({code: grpc.status.FAILED_PRECONDITION, details: 'no funds', metadata: trailer});
      answer(null, `${name} charged ${call.request}`, trailer);
    },
    // The stream stays open, so its client gets this only if nothing holds it back.
    watch: (call) => call.write('first event'),
  });
  server.bindAsync(address, grpc.ServerCredentials.createInsecure(), (error) => {
    if (error) throw error;
    console.log('listening');
  });
}

async function call(keys) {
  const client = new (grpc.makeGenericClientConstructor(service))(address, grpc.credentials.createInsecure(), {'grpc.enable_http_proxy': 0});
  for (const key of keys) {
    const metadata = grpc.Metadata.fromHttp2Headers({'idempotency-key': key, 'x-tenant': 'acme'});
    let reply;
    const status = await new Promise((resolve) => client.charge('150', metadata, (_, text) => { reply = text; }).on('status', resolve));
    console.log(grpc.status[status.code], reply ?? status.details, status.metadata.get('receipt').join());
  }
  client.watch('all').on('data', (event) => {
    console.log(event);
    process.exit();
  });
}

role === 'serve' ? serve(rest[0]) : call(rest);
