package replicate

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
)

const (
	statusInterval = time.Second
	// blockedStatusInterval is shorter, since a blocked receiver cannot hear the sender ask for a status.
	blockedStatusInterval = 250 * time.Millisecond
	// maxSilence is long because a sender says nothing while it passes over a
	// large transaction. Markers notice a hung link much sooner.
	maxSilence = 90 * time.Second
)

// stream applies the peer's changes as they commit. It returns nil only when the slot is due to be advanced.
func (s *session) stream(ctx context.Context) error {
	settings := s.remoteSettings()
	settings["replication"] = "database"
	config, err := s.connConfig(s.peer, settings)
	if err != nil {
		return err
	}
	box := newInbox()
	pace := &pacer{beforeRead: box.offer}
	config.DialFunc = pace.wrap(config.DialFunc)
	sender, err := db.Dial(ctx, config)
	if err != nil {
		return fmt.Errorf("open a replication connection, which a pooler cannot carry: %w", err)
	}
	conn := sender.PgConn()
	defer db.Close(conn)
	err = pglogrepl.StartReplication(ctx, conn, s.slot, s.position.LSN, pglogrepl.StartReplicationOptions{
		PluginArgs: []string{"proto_version '1'", "publication_names '" + strings.Join(keytable.Publications, ",") + "'"},
	})
	if err != nil {
		return fmt.Errorf("start streaming from slot %s: %w", s.slot, err)
	}
	if s.progress().state != Streaming {
		s.enter(Streaming)
		s.log.Info("streaming", "from", s.position.LSN.String())
	}

	r := &receiver{session: s, conn: conn, pace: pace, inbox: box, decoder: decoder{
		self: s.Config.Region, peer: s.peer, table: s.reader.Table(), relations: map[uint32]*relation{},
	}}
	tasks, ctx := errgroup.WithContext(ctx)
	// Cheaper than a context on each of many small reads.
	defer context.AfterFunc(ctx, func() { _ = conn.Conn().Close() })()
	ended := make(chan struct{})
	tasks.Go(func() error {
		defer close(ended)
		return r.run(ctx)
	})
	tasks.Go(func() error { return s.applyFrom(ctx, box, ended) })
	return tasks.Wait()
}

// receiver owns the replication connection.
type receiver struct {
	session *session
	conn    *pgconn.PgConn
	pace    *pacer
	inbox   *inbox
	decoder decoder
	// heard is when the last message came.
	heard, lastStatus, nextStatus time.Time
}

func (r *receiver) run(ctx context.Context) error {
	opened := time.Now()
	for r.heard = opened; ; {
		now := time.Now()
		if now.Sub(r.heard) > maxSilence {
			return fmt.Errorf("the stream has been silent for %s", maxSilence)
		}
		if !now.Before(r.nextStatus) {
			if s := r.session; s.confirmable.Load() == 0 && advanceIsDue(s.slotAt, s.durable.Load().LSN, now.Sub(opened)) {
				return nil
			}
			if err := r.sendStatus(); err != nil {
				return err
			}
		}
		message, err := r.conn.ReceiveMessage(context.Background()) // The deadline and Close end it.
		if pgconn.Timeout(err) {
			continue
		}
		switch m := message.(type) {
		case *pgproto3.CopyData:
			err = r.receive(ctx, m.Data)
		case *pgproto3.ErrorResponse:
			err = pgconn.ErrorResponseToPgError(m)
		case *pgproto3.CopyDone, *pgproto3.CommandComplete:
			err = errors.New("the peer ended it")
		}
		if err != nil {
			return fmt.Errorf("stream: %w", err)
		}
		r.heard = time.Now()
	}
}

func (r *receiver) receive(ctx context.Context, data []byte) error {
	if len(data) == 0 {
		return nil
	}
	if data[0] != pglogrepl.XLogDataByteID {
		if keepalive, err := pglogrepl.ParsePrimaryKeepaliveMessage(data[1:]); err != nil || !keepalive.ReplyRequested {
			return err
		}
		return r.sendStatus()
	}
	wal, err := pglogrepl.ParseXLogData(data[1:])
	if err != nil {
		return err
	}
	committed, err := r.decoder.decode(wal.WALData)
	// Only a transaction too large to hold is applied in parts.
	if err != nil || !committed && !r.decoder.open.full() {
		return err
	}
	r.pace.count(time.Now(), r.decoder.open.batch.Len())
	for !r.inbox.put(&r.decoder.open) {
		r.inbox.offer()
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-r.inbox.emptied:
		case <-time.After(blockedStatusInterval - time.Since(r.lastStatus)):
			// However long apply is blocked, the sender must not time out.
			if err := r.sendStatus(); err != nil {
				return err
			}
		}
	}
	return nil
}
