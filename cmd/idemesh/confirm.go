package main

import (
	"bufio"
	"errors"
	"strings"

	"github.com/spf13/cobra"
)

// withYes gives a command the --yes flag that confirm obeys.
func withYes(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolP("yes", "y", false, "do not ask")
	return cmd
}

// confirm returns an error unless the user agrees, or gave --yes.
func (c *call) confirm(question string) error {
	if yes, _ := c.Flags().GetBool("yes"); yes {
		return nil
	}
	c.PrintErrf("%s [y/N] ", escape(question))
	answers := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(c.InOrStdin()).ReadString('\n') // No answer is no.
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case answer := <-answers:
		if answer == "y" || answer == "yes" {
			return nil
		}
	case <-c.Context().Done():
	}
	return errors.New("nothing was changed; answer y, or add --yes")
}
