package agent

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/request/gateway"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// loadRanks ranks the settings by this region's record. It refuses one that would make new keys of those that are stored.
func (k *keyCheck) loadRanks(ctx context.Context, ours requestkey.Scheme) (map[string]int64, error) {
	var (
		name, value   string
		rank          int64
		enforced      bool
		values, saved = map[string]string{}, map[string]int64{}
	)
	rows, _ := k.pool.Query(ctx, "SELECT name, value, rank FROM idemesh.key_settings")
	_, err := pgx.ForEachRow(rows, []any{&name, &value, &rank}, func() error {
		values[name], saved[name] = value, rank
		enforced = enforced || strings.HasPrefix(name, requestkey.RouteSetting)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the gateway's earlier settings: %w", err)
	}
	same, different := ours.Compare(values)
	if enforced && len(different) > 0 {
		err = k.refuseIfKeysLive(ctx, fmt.Errorf("%s when the table's keys were stored, so a retry of one would run again; set it back or, "+
			"if no retries are outstanding, stop every agent and run in each region: DELETE FROM idemesh.key_settings", different[0]))
	} else if recorded := values[routesSetting]; recorded != "" {
		err = k.checkRoutes(ctx, recorded)
	}
	if err != nil {
		return nil, err
	}
	ranks := map[string]int64{}
	for name := range ours.Settings() {
		ranks[name] = -k.began
	}
	for _, name := range same {
		ranks[name] = saved[name]
	}
	return ranks, nil
}

// routesSetting names the record of all the routes that the last agent had.
const routesSetting = "routes"

func (k *keyCheck) routes() (routes []gateway.RouteKeys) {
	scheme := k.scheme.Load()
	for _, route := range k.Config.Gateway.Routes {
		keys := gateway.RouteKeys{Match: route.Match, IgnoreCase: route.IgnoresCase()}
		if route.Mode == config.ModeEnforce {
			keys.Keys = scheme.Routes[route.Match]
		}
		routes = append(routes, keys)
	}
	return routes
}

// checkRoutes is for a pattern that was edited, added or removed. Its scope goes with it, unless that is set.
func (k *keyCheck) checkRoutes(ctx context.Context, recorded string) error {
	var was []gateway.RouteKeys
	if err := json.Unmarshal([]byte(recorded), &was); err != nil {
		return fmt.Errorf("read the gateway's earlier routes: %w", err)
	}
	from, to, moved := gateway.Moved(was, k.routes())
	if !moved {
		return nil
	}
	return k.refuseIfKeysLive(ctx, fmt.Errorf("route %q has (%s), and takes requests that %q had with (%s), so a retry of one would run again; give it those or, "+
		"if no such retry is outstanding, run in each region: DELETE FROM idemesh.key_settings WHERE name = '%s'", to.Match, to.Keys, from.Match, from.Keys, routesSetting))
}

// refuseIfKeysLive goes by the database's tables, since the file may have dropped the one that has the keys.
func (k *keyCheck) refuseIfKeysLive(ctx context.Context, refusal error) error {
	tables, err := k.store.Tables(ctx)
	if err != nil {
		return err
	}
	for _, t := range tables {
		var live bool
		err := k.pool.QueryRow(ctx, fmt.Sprintf("SELECT EXISTS (SELECT FROM %s t WHERE %s > %s)",
			t.SQLName, t.ExpirySQL("t", keytable.NowSQL), keytable.NowSQL)).Scan(&live)
		if err != nil || live {
			return cmp.Or(err, refusal)
		}
	}
	return nil
}

// record stores the scheme if it has changed. A database that takes no writes must not stop the agent, so the next round tries again.
func (k *keyCheck) record(ctx context.Context) {
	ours := k.scheme.Load()
	if k.recorded == ours || !ours.Known() {
		return
	}
	var batch pgx.Batch
	settings := ours.Settings()
	routes, _ := json.Marshal(k.routes()) // Strings and booleans always marshal.
	settings[routesSetting] = string(routes)
	for _, name := range slices.Sorted(maps.Keys(settings)) { // In order, as a standby agent writes them too.
		batch.Queue("INSERT INTO idemesh.key_settings VALUES ($1, $2, $3) ON CONFLICT (name) DO UPDATE SET value = $2, rank = $3", name, settings[name], ours.Ranks[name])
	}
	if err := k.pool.SendBatch(ctx, &batch).Close(); err != nil {
		k.Logger.Warn("cannot record the gateway's settings yet", "error", err)
		return
	}
	k.recorded = ours
}

// forgetUnconfirmed lets an agent that has lost to a peer start with that peer's settings.
func (k *keyCheck) forgetUnconfirmed(ctx context.Context) {
	if _, err := k.pool.Exec(ctx, "DELETE FROM idemesh.key_settings WHERE rank < 0"); err != nil {
		k.Logger.Warn("cannot forget the gateway's refused settings", "error", err)
	}
}
