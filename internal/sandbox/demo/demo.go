// Package demo plays a story on three real regions, and checks each claim that
// it narrates against their databases.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// Options describe a performance.
type Options struct {
	Out io.Writer
	// Once ends the demo after the story. Otherwise it runs until ctx ends.
	Once    bool
	Version string
}

// readingTime is the pause between chapters when a person is watching.
const readingTime = 1500 * time.Millisecond

// Run plays the demo and removes all that it started. It fails if the story
// does not come true.
func Run(ctx context.Context, options Options) error {
	s := &stage{Options: options}
	err := s.perform(ctx)
	if ctx.Err() != nil && !options.Once {
		err = nil
	}
	if err = errors.Join(err, s.close()); err == nil {
		s.heading("Stopped the agents and the databases, and removed their files.")
	}
	return err
}

func (s *stage) perform(ctx context.Context) error {
	if err := try(func() { s.build(ctx) }); err != nil {
		return errors.Join(err, s.recentWarnings())
	}
	s.say("dashboard    %s/", s.us.AgentURL())
	for i, chapter := range story {
		if !s.Once {
			loop.Sleep(ctx, readingTime)
		}
		s.heading("%d. %s", i+1, chapter.title)
		patient, cancel := context.WithTimeout(ctx, 2*wait.Patience)
		err := try(func() { chapter.play(s, patient) })
		cancel()
		if ctx.Err() != nil {
			return errors.New("interrupted before the story ended")
		}
		if err != nil {
			return errors.Join(fmt.Errorf("the story did not come true: %w", err), s.recentWarnings())
		}
	}
	s.heading("The story came true: each step was checked in the databases.")
	if s.Once {
		return nil
	}
	if err := s.invite(); err != nil {
		return err
	}
	s.keepBusy(ctx)
	return nil
}

func (s *stage) heading(format string, args ...any) {
	_, _ = fmt.Fprintf(s.Out, "\n"+format+"\n", args...)
}

func (s *stage) say(format string, args ...any) {
	_, _ = fmt.Fprintf(s.Out, "   "+format+"\n", args...)
}

// recentWarnings saves the end of the agents' logs, which go away with the stage.
func (s *stage) recentWarnings() error {
	var all []error
	for _, site := range s.sites {
		var own []error
		for line := range strings.Lines(site.Log()) {
			if !strings.Contains(line, " level=INFO ") {
				own = append(own, fmt.Errorf("%s logged: %s", site.Name, strings.TrimSpace(line)))
			}
		}
		all = append(all, own[max(0, len(own)-3):]...)
	}
	return errors.Join(all...)
}
