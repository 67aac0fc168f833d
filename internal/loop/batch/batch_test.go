package batch

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

func TestItemsShareABatchWhileAnotherRuns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start, batches := time.Now(), make(chan string, 10)
		q := &Queue[int, int]{
			Timeout: time.Second, MaxDelay: 10 * time.Millisecond, MaxRunning: 2,
			Keep: func(n int) bool { return n == 5 },
			Do: func(ctx context.Context, items []int) (squares []int, _ error) {
				batches <- fmt.Sprint(time.Since(start), items)
				if items[0] == 1 {
					<-ctx.Done()
					return nil, ctx.Err()
				}
				time.Sleep(100 * time.Millisecond)
				for _, n := range items {
					squares = append(squares, n*n)
				}
				return squares, nil
			},
		}
		submit := func(ctx context.Context, n int, want error) {
			go func() {
				if got, err := q.Submit(ctx, n); !errors.Is(err, want) || err == nil && got != n*n {
					t.Errorf("%d: got %d, %v", n, got, err)
				}
			}()
			synctest.Wait()
		}
		submit(t.Context(), 1, context.DeadlineExceeded)
		submit(t.Context(), 2, nil)
		submit(t.Context(), 3, nil)
		time.Sleep(20 * time.Millisecond)
		leaving, leave := context.WithCancel(t.Context())
		submit(leaving, 4, context.Canceled)
		submit(leaving, 5, context.Canceled)
		submit(t.Context(), 6, nil)
		leave()
		time.Sleep(time.Minute)
		for _, want := range []string{"0s [1]", "10ms [2 3]", "110ms [5 6]"} {
			if got := <-batches; got != want {
				t.Errorf("got the batch %s, want %s", got, want)
			}
		}
		if squares, err := q.SubmitAll(t.Context(), make([]int, MaxSize+1)); err != nil || len(squares) != MaxSize+1 || len(batches) != 2 {
			t.Errorf("%d results in %d batches: %v", len(squares), len(batches), err)
		}
	})
}
