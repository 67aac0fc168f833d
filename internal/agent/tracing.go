package agent

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/idemesh/idemesh/internal/request/tracing"
)

// flushGrace is how long the last spans may delay a shutdown.
const flushGrace = 3 * time.Second

func (p *process) startTracing(ctx context.Context) (flush func(), _ error) {
	settings := p.options.Config.Tracing
	if settings.Endpoint == "" {
		p.tracer = noop.Tracer{}
		return func() {}, nil
	}
	endpoint, err := url.Parse(settings.Endpoint)
	if err != nil {
		return nil, err
	}
	if strings.Trim(endpoint.Path, "/") == "" {
		endpoint.Path = "/v1/traces"
	}
	exporter, err := otlptracehttp.New(ctx, otlptracehttp.WithEndpointURL(endpoint.String()))
	if err != nil {
		return nil, fmt.Errorf("tracing: %w", err)
	}
	provider := sdktrace.NewTracerProvider(
		sdktrace.WithBatcher(exporter),
		sdktrace.WithSampler(sdktrace.ParentBased(sdktrace.TraceIDRatioBased(settings.Sample))),
		sdktrace.WithResource(resource.NewSchemaless(attribute.String("service.name", "idemesh"),
			attribute.String("service.version", p.options.Version), attribute.String("cloud.region", p.options.Config.Region))),
	)
	p.tracer = provider.Tracer(tracing.Scope)
	return func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushGrace)
		defer cancel()
		if err := provider.Shutdown(ctx); err != nil {
			p.options.Logger.Warn("the last spans were not exported", "error", err)
		}
	}, nil
}
