package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/compensation/provider"
	"github.com/idemesh/idemesh/internal/compensation/settle"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
)

// probe is a try of the provider's endpoint.
type probe struct {
	*visit
	service *settle.Service
	// key and effect are set once the provider has listed a row's effect.
	key    keytable.Key
	effect *provider.Effect
}

func (v *visit) checkProvider(ctx context.Context) {
	if v.cfg.Compensation.Provider.URL == "" || !v.upToDate || v.rows == nil || v.identity == nil || v.mapping.Effect == "" {
		return
	}
	p := &probe{visit: v}
	v.run(ctx, "provider", func(ctx context.Context) error {
		if err := p.open(ctx); err != nil {
			return err
		}
		return p.tryKey(ctx)
	})
	if p.service == nil {
		return
	}
	defer p.service.Pool.Close()
	defer p.service.Close()
	if v.cfg.Compensation.Provider.ReconcileEvery > 0 {
		v.run(ctx, "reconcile", p.tryPage)
	}
}

func (p *probe) open(ctx context.Context) error {
	pool, err := db.Connect(ctx, p.cfg.Local().Database)
	if err != nil {
		return err
	}
	store, err := ledger.OpenStore(ctx, pool, ledger.StoreOptions{Region: p.region, Tables: []keytable.Mapping{p.mapping}, Lease: p.cfg.Lease})
	var service *settle.Service
	if err == nil {
		service, err = settle.New(settle.Options{Config: p.cfg, Pool: pool, Store: store, Logger: slog.New(slog.DiscardHandler), Registerer: prometheus.NewRegistry()})
	}
	if err != nil {
		pool.Close()
		return err
	}
	p.service = service
	return nil
}

// recentResult returns the newest sampled key whose effect the provider must list by now, or else the oldest that it may, or nil.
func (p *probe) recentResult(ctx context.Context) (best *ledger.Record, due bool, err error) {
	t, after := p.table, p.cfg.Compensation.Provider.SettleAfter.Microseconds()
	rows, _ := p.service.Pool.Query(ctx, fmt.Sprintf("SELECT %s FROM %s WHERE %s ORDER BY %s < %s - %d DESC NULLS LAST, %[4]s DESC, %[7]s DESC LIMIT 200",
		t.KeyParts("t"), p.rows.From, p.rows.CompletedSQL(), t.InstantSQL("t", t.Mapping.Created), keytable.NowSQL, after, t.ExpirySQL("t", "0")), db.ExactKeys)
	keys, err := t.CollectKeys(rows)
	if err != nil {
		return nil, false, err
	}
	records, err := p.service.Store.Fetch(ctx, keys...)
	// Without the time of its run, the question could begin after the effect.
	records = slices.DeleteFunc(records, func(r ledger.Record) bool {
		return r.Ahead || !t.Succeeded(r.Shown) || r.Shown.Unseen || r.Shown.Adopted || t.Outcome(r.Shown.Row).Effect == ""
	})
	slices.SortFunc(records, func(a, b ledger.Record) int { return cmp.Compare(b.Shown.Stamp, a.Shown.Stamp) })
	for i := 0; i < len(records) && !due; i++ {
		best, due = &records[i], records[i].Shown.Stamp < records[i].Now-after
	}
	return best, due, err
}

func (p *probe) tryKey(ctx context.Context) error {
	record, due, err := p.recentResult(ctx)
	if err != nil {
		return err
	}
	if record == nil {
		p.note(Warning, "effects.for_key was not tried, since no key has succeeded with an effect while the agent ran; make a payment, and run `idemesh doctor` again")
		return nil
	}
	effects, err := p.service.TryKey(ctx, *record)
	if err != nil {
		return withFix("effects.for_key", err)
	}
	id := p.table.Outcome(record.Shown.Row).Effect
	switch at := slices.IndexFunc(effects, func(e provider.Effect) bool { return e.ID == id }); {
	case at >= 0:
		p.key, p.effect = record.Key, &effects[at]
	case due:
		return fmt.Errorf("effects.for_key does not list %.80q, which the row of %s names, so such a key is never settled; store the key with each effect, "+
			"answer with the ids that table.effect holds, and keep compensation.provider.settle_after above the lag of your provider's search", id, record.Key)
	default:
		p.note(Warning, "effects.for_key does not yet list %.80q, which the row of %s names; run `idemesh doctor` again in %v", id, record.Key, p.cfg.Compensation.Provider.SettleAfter)
	}
	return nil
}

// tryPage asks for the second in which that effect was created, or else for the last hour.
func (p *probe) tryPage(ctx context.Context) error {
	from, length := time.Now().Add(-time.Hour), time.Hour
	if p.effect != nil {
		from, length = p.effect.Created, time.Second
	}
	from = from.Truncate(time.Second)
	keys, last, err := p.service.TryPage(ctx, p.table.Label(), from, from.Add(length))
	if err != nil {
		return withFix("effects.between", err)
	}
	if p.effect == nil {
		return nil
	}
	switch key, listed := keys[p.effect.ID]; {
	case !listed && last:
		return fmt.Errorf("effects.between does not list %s, so a charge that has lost its row is not found; list each effect that was created at `from` or later, and before `to`", p.effect.ID)
	case listed && key != p.key:
		return fmt.Errorf("effects.between gives %s another key than its row's, %s; give each of %q as the table has it", p.effect.ID, p.key, p.table.Mapping.Key)
	}
	return nil
}

func withFix(call string, err error) error {
	fix := "check compensation.provider.url, and that the endpoint answers this call as docs/how-to/provider.md says"
	if refusal, refused := errors.AsType[provider.Refusal](err); refused && slices.Contains([]int{http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden}, refusal.Status) {
		fix = "give the endpoint the same compensation.provider.secret, and a clock that is right"
	}
	return fmt.Errorf("%s: %w; %s", call, err, fix)
}

func (v *visit) checkTrial() {
	v.Compensation = decisive(v.cfg.Compensation)
	if v.cfg.Compensation.Observe {
		v.check = "trial"
		v.note(Warning, "compensation.observe is set, so every item is held and nothing is sent; remove it when the trial is over")
	}
}

// decisive returns the settings that decide what is undone. Addresses and secrets may differ, and stay in their region.
func decisive(c config.Compensation) map[string]string {
	isSet := map[bool]string{true: "set", false: "not set"}
	settings := map[string]string{
		"webhook": isSet[c.Webhook.URL != ""], "provider": isSet[c.Provider.URL != ""],
		"observe": fmt.Sprint(c.Observe), "deliver_held": fmt.Sprint(slices.Sorted(slices.Values(c.DeliverHeld))),
	}
	if p := c.Provider; p.URL != "" {
		settings["provider.settle_after"], settings["provider.reconcile_every"] = p.SettleAfter.String(), p.ReconcileEvery.String()
		settings["provider.free_keys"] = fmt.Sprint(p.FreeKeys)
	}
	return settings
}

func (v *visit) compareCompensation(here *visit) {
	for _, name := range slices.Sorted(maps.Keys(here.Compensation)) {
		if theirs, known := v.Compensation[name]; known && theirs != here.Compensation[name] {
			v.note(Warning, "compensation.%s is %s, but %s in %s, so what becomes of a double charge depends on its region; give both the same compensation section",
				name, theirs, here.Compensation[name], here.region)
		}
	}
}
