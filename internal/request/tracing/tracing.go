// Package tracing ties the spans of one request together, across regions.
package tracing

import (
	"net/http"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/idemesh/idemesh/internal/config"
)

// Scope names idemesh as the source of its spans.
const Scope = "github.com/idemesh/idemesh"

// Handler puts a span around each request that may carry a key, and names it
// in the request's headers. So the trace goes on wherever the request does: to
// another region, or to the upstream.
func Handler(tracer trace.Tracer, region string, next http.Handler) http.Handler {
	var w3c propagation.TraceContext
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !config.Keyed(r.Method) {
			next.ServeHTTP(w, r)
			return
		}
		ctx, kind := r.Context(), trace.SpanKindInternal
		if !trace.SpanContextFromContext(ctx).IsValid() {
			ctx, kind = w3c.Extract(ctx, propagation.HeaderCarrier(r.Header)), trace.SpanKindServer
		}
		ctx, span := tracer.Start(ctx, "idempotency.request", trace.WithSpanKind(kind), trace.WithAttributes(attribute.String("cloud.region", region)))
		defer span.End()
		if span.SpanContext().IsValid() {
			r = r.Clone(ctx)
			w3c.Inject(ctx, propagation.HeaderCarrier(r.Header))
		}
		next.ServeHTTP(w, r)
	})
}

// End ends a span, as failed if err is not nil. The error's text may quote a row, and stays out.
func End(span trace.Span, err error) {
	if err != nil {
		span.SetStatus(codes.Error, "")
	}
	span.End()
}
