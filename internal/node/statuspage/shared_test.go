package statuspage

import (
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestReadersShareAnAnswer(t *testing.T) {
	for took, want := range map[time.Duration]int32{time.Millisecond: 13, 2 * time.Second: 5} {
		synctest.Test(t, func(t *testing.T) {
			var asked atomic.Int32
			s := share(func(q string) (string, error) {
				asked.Add(1)
				time.Sleep(took)
				return q + "!", nil
			})
			var readers sync.WaitGroup
			for range 1000 { // in ten seconds
				readers.Go(func() {
					if got, err := s.get(t.Context(), "q"); got != "q!" || err != nil {
						t.Errorf("got %q, %v", got, err)
					}
				})
				time.Sleep(10 * time.Millisecond)
				synctest.Wait()
			}
			if readers.Wait(); asked.Load() != want {
				t.Errorf("with answers that take %v, the cluster was asked %d times, want %d", took, asked.Load(), want)
			}
		})
	}
}

func TestQuestionsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := share(func(q int) (int, error) { return q, nil })
		for q := range maxQuestions + 1 {
			if _, err := s.get(t.Context(), q); (err != nil) != (q == maxQuestions) {
				t.Errorf("question %d: %v", q, err)
			}
		}
		time.Sleep(freshFor)
		if _, err := s.get(t.Context(), maxQuestions); err != nil {
			t.Errorf("once the others are stale: %v", err)
		}
	})
}

func TestFewQuestionsAreOutAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out atomic.Int32
		answer := make(chan int)
		s := share(func(int) (int, error) {
			out.Add(1)
			return <-answer, nil
		})
		for q := range maxQuestions {
			go func() { _, _ = s.get(t.Context(), q) }()
		}
		if synctest.Wait(); out.Load() != maxAsking {
			t.Errorf("%d are out", out.Load())
		}
		close(answer)
		if synctest.Wait(); out.Load() != maxQuestions {
			t.Errorf("%d were asked in the end", out.Load())
		}
	})
}
