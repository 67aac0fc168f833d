package frameworks

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jmoiron/sqlx"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"
)

// application is a running program. pay claims a key, completes it, and returns the charge that it then reads.
type application struct {
	pay  func(key string) (string, error)
	stop func() error
}

// paymentKey has every column of the table, and no other.
type paymentKey struct {
	ID        int64     `db:"id"`
	Key       string    `db:"key"`
	State     string    `db:"state"`
	Charge    *string   `db:"charge"`
	CreatedAt time.Time `db:"created_at"`
}

func (k paymentKey) charge() string {
	if k.Charge == nil {
		return ""
	}
	return *k.Charge
}

const (
	claimSQL    = "INSERT INTO payment_keys (key) VALUES ($1) RETURNING *"
	completeSQL = "UPDATE payment_keys SET state = 'completed', charge = 'ch_' || key WHERE key = $1 RETURNING *"
	readSQL     = "SELECT * FROM payment_keys WHERE key = $1"
)

func bootGORM(t *testing.T, url string) application {
	db, err := gorm.Open(postgres.Open(url), &gorm.Config{PrepareStmt: true, Logger: logger.Discard})
	must(t, err)
	pool, err := db.DB()
	must(t, err)
	return application{stop: pool.Close, pay: func(key string) (string, error) {
		row, read := paymentKey{Key: key, State: "pending"}, paymentKey{}
		if err := db.Create(&row).Error; err != nil {
			return "", err
		}
		row.State, row.Charge = "completed", new("ch_"+key)
		err := errors.Join(db.Save(&row).Error, db.Take(&read, "key = ?", key).Error)
		return read.charge(), err
	}}
}

// bySQL is an application that scans each statement's row into a struct, by name.
func bySQL(get func(sql, key string) (paymentKey, error), stop func() error) application {
	return application{stop: stop, pay: func(key string) (_ string, err error) {
		var row paymentKey
		for _, sql := range []string{claimSQL, completeSQL, readSQL} {
			if row, err = get(sql, key); err != nil {
				break
			}
		}
		return row.charge(), err
	}}
}

func bootSqlx(t *testing.T, url string) application {
	db, err := sqlx.Connect("pgx", url) // GORM's driver has registered that name.
	must(t, err)
	return bySQL(func(sql, key string) (row paymentKey, err error) {
		err = db.Get(&row, sql, key)
		return row, err
	}, db.Close)
}

func bootPgx(t *testing.T, url string) application {
	ctx := context.WithoutCancel(t.Context())
	conn, err := pgx.Connect(ctx, url)
	must(t, err)
	return bySQL(func(sql, key string) (paymentKey, error) {
		rows, _ := conn.Query(ctx, sql, key)
		return pgx.CollectOneRow(rows, pgx.RowToStructByName[paymentKey])
	}, func() error { return conn.Close(ctx) })
}

func bootTypeORM(t *testing.T, url string) application {
	cmd := exec.CommandContext(t.Context(), "node", "testdata/typeorm.js", url)
	cmd.Env, cmd.Stderr = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + t.TempDir()}, t.Output()
	in, err := cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	lines := bufio.NewScanner(out)
	if !lines.Scan() {
		t.Fatalf("TypeORM did not start: %v\nIf a module is missing, run: make test-tools", cmd.Wait())
	}
	return application{
		stop: func() error { return errors.Join(in.Close(), cmd.Wait()) },
		pay: func(key string) (string, error) {
			if _, err := fmt.Fprintln(in, key); err != nil || !lines.Scan() {
				return "", errors.Join(errors.New("the program has ended"), err)
			}
			return lines.Text(), nil
		},
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
