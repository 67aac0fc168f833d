package requests

import (
	"os/exec"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const cacheHits = `idempotency_cache_lookups_total{result="hit"}`

// startRedis returns a client of a new server, and a link to it for the doors.
func startRedis(t *testing.T) (*redis.Client, *loopback.Link) {
	reserved, err := loopback.ReservePort()
	must(t, err)
	t.Cleanup(reserved.Release)
	server := exec.CommandContext(t.Context(), "redis-server", "--bind", "127.0.0.1", "--port", strconv.Itoa(reserved.Number), "--save", "", "--dir", t.TempDir())
	must(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() })
	direct := redis.NewClient(&redis.Options{Addr: reserved.Addr()})
	t.Cleanup(func() { _ = direct.Close() })
	wait.NoError(t, "Redis", func() error { return direct.Ping(t.Context()).Err() })
	path, err := loopback.NewLink(reserved.Addr())
	must(t, err)
	t.Cleanup(func() { path.Close() })
	return direct, path
}

// cache makes a charge, and retries until Redis answers.
func (w *world) cache(t *testing.T, key string) request {
	q := request{Key: key}
	first := q.Expect(t, w.A, "201")
	before := w.metric(t, w.A, cacheHits)
	wait.For(t, "a hit", func() bool {
		equal(t, "the replay", q.Expect(t, w.A, "201 replayed").Body, first.Body)
		return w.metric(t, w.A, cacheHits) > before
	})
	return q
}

func TestCache(t *testing.T) {
	t.Parallel()
	direct, path := startRedis(t)
	w := start(t, middleware, meshtest.Options{Regions: 2, Configure: func(c *config.Config) {
		c.Cache.Redis, c.Cache.TTL, c.LagSLO = "redis://"+path.Addr(), 100*time.Hour, time.Hour
	}})
	w.awaitInSync(t)
	t.Run("lifetimes are jittered and end before the row", func(t *testing.T) {
		for i := range 5 {
			w.cache(t, "life-"+strconv.Itoa(i))
		}
		lives := map[time.Duration]bool{}
		for _, name := range direct.Keys(t.Context(), "idemesh:*").Val() {
			life := direct.TTL(t.Context(), name).Val()
			equal(t, "whether "+life.String()+" is within the row's day", life > 0 && life < 24*time.Hour, true)
			lives[life.Truncate(5*time.Minute)] = true
		}
		equal(t, "whether lifetimes differ", len(lives) > 1, true)
		equal(t, "whether the ratio is above 0", w.metric(t, w.A, "idempotency_cache_hit_ratio") > 0, true)
		request{Key: "life-0", Body: "{}"}.Expect(t, w.A, "422 key-reused")
	})
	t.Run("a delete by plain SQL invalidates", func(t *testing.T) {
		q := w.cache(t, "deleted")
		w.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = $1", q.Key)
		q.Await(t, w.A, "201")
	})
	t.Run("an edit invalidates, and the new answer is cached", func(t *testing.T) {
		q := w.cache(t, "edited")
		w.A.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET status_code = 200 WHERE key = $1", q.Key)
		q.Await(t, w.A, "200 replayed")
		before := w.metric(t, w.A, cacheHits)
		wait.For(t, "a hit", func() bool {
			q.Expect(t, w.A, "200 replayed")
			return w.metric(t, w.A, cacheHits) > before
		})
	})
	t.Run("a merge in another process invalidates", func(t *testing.T) {
		w.Cut()
		q := w.cache(t, "merged")
		winner := q.Expect(t, w.B, "201")
		w.Heal()
		wait.Equal(t, "A's replay", winner.Body, func() string { return q.Expect(t, w.A, "201 replayed").Body })
	})
	t.Run("an entry that outlives its row during an outage of Redis is not used", func(t *testing.T) {
		q := w.cache(t, "outage")
		for name, fail := range map[string]func(){"cut": path.Cut, "hung": path.Hang} {
			fail()
			q.Expect(t, w.A, "201 replayed")
			request{Key: name}.Expect(t, w.A, "201")
			request{Key: name}.Expect(t, w.A, "201 replayed")
		}
		w.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = $1", q.Key)
		must(t, path.Heal())
		w.CatchUp() // Capture has then announced the deletion.
		w.cache(t, "recovered")
		q.Expect(t, w.A, "201")
	})
	t.Run("a change that nobody heard leaves no entry trusted", func(t *testing.T) {
		q := w.cache(t, "unheard")
		w.A.DB.Exec(pgtest.Superuser, `WITH deaf AS (SELECT count(pg_terminate_backend(pid, 10000)) FROM pg_stat_activity
				WHERE datname = current_database() AND query LIKE '%THEN 0 ELSE clock END%' AND pid <> pg_backend_pid())
			DELETE FROM idempotency_keys USING deaf WHERE key = $1`, q.Key)
		w.cache(t, "heard")
		q.Expect(t, w.A, "201")
	})
	t.Run("rubbish in Redis is a miss", func(t *testing.T) {
		q := w.cache(t, "rubbish")
		for _, name := range direct.Keys(t.Context(), "idemesh:*").Val() {
			must(t, direct.Set(t.Context(), name, "rubbish", 0).Err())
		}
		q.Expect(t, w.A, "201 replayed")
	})
}
