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

func (a *agent) addTracing(ctx context.Context) error {
	settings := a.Config.Tracing
	if settings.Endpoint == "" {
		a.tracer = noop.Tracer{}
		return nil
	}
	endpoint, err := url.Parse(settings.Endpoint)
	if err != nil {
		return err
	}
	if strings.Trim(endpoint.Path, "/") == "" {
		endpoint.Path = "/v1/traces"
	}
	exporter, err := otlptracehttp.New(ctx, otlptracehttp.WithEndpointURL(endpoint.String()))
	if err != nil {
		return fmt.Errorf("tracing: %w", err)
	}
	provider := sdktrace.NewTracerProvider(
		sdktrace.WithBatcher(exporter),
		sdktrace.WithSampler(sdktrace.ParentBased(sdktrace.TraceIDRatioBased(settings.Sample))),
		sdktrace.WithResource(resource.NewSchemaless(attribute.String("service.name", "idemesh"),
			attribute.String("service.version", a.Version), attribute.String("cloud.region", a.Config.Region))),
	)
	a.tracer = provider.Tracer(tracing.Scope)
	a.closers = append(a.closers, func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushGrace)
		defer cancel()
		if err := provider.Shutdown(ctx); err != nil {
			a.Logger.Warn("the last spans were not exported", "error", err)
		}
	})
	return nil
}
