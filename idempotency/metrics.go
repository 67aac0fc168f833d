package idempotency

import "github.com/prometheus/client_golang/prometheus"

// registrations remembers what Open registers, so that the Registerer can serve another Open.
type registrations struct {
	prometheus.Registerer
	collectors []prometheus.Collector
}

func (r *registrations) Register(c prometheus.Collector) error {
	err := r.Registerer.Register(c)
	if err == nil {
		r.collectors = append(r.collectors, c)
	}
	return err
}

func (r *registrations) MustRegister(collectors ...prometheus.Collector) {
	r.Registerer.MustRegister(collectors...)
	r.collectors = append(r.collectors, collectors...)
}

func (r *registrations) undo() {
	for _, c := range r.collectors {
		r.Unregister(c)
	}
}
