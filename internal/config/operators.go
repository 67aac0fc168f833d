package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
)

// Operator is an entry of `operators`: a token of the admin API that has a name and a role.
type Operator struct {
	// Name is what the audit trail records. Two entries may share one while a token is replaced.
	Name  string `yaml:"name"`
	Token string `yaml:"token"`
	Role  Role   `yaml:"role"`
}

// Role is what a token may do.
type Role string

// A viewer may only read. An operator may do all that admin_token may.
const (
	RoleViewer   Role = "viewer"
	RoleOperator Role = "operator"
)

const maxOperatorName = 100

func (c *Config) validateOperators() error {
	if len(c.Operators) > 0 && c.AdminToken == "" {
		return errors.New("operators needs admin_token, which the commands use; make one with: openssl rand -hex 32")
	}
	tokens := []string{c.AdminToken}
	for i, o := range c.Operators {
		if err := o.validate(tokens); err != nil {
			return fmt.Errorf("operators[%d]: %w", i, err)
		}
		tokens = append(tokens, o.Token)
	}
	return nil
}

func (o Operator) validate(otherTokens []string) error {
	switch {
	case strings.TrimSpace(o.Name) == "" || len(o.Name) > maxOperatorName || strings.ContainsFunc(o.Name, unicode.IsControl):
		return fmt.Errorf("name must say who holds the token, in one line of up to %d bytes", maxOperatorName)
	case o.Name == "merge" || o.Name == "compensation.deliver_held":
		return fmt.Errorf("name must not be %s, which the audit trail uses for idemesh's own changes", o.Name)
	case o.Role != RoleViewer && o.Role != RoleOperator:
		return errors.New("role must be viewer or operator")
	case o.Token == "":
		return errors.New("token is empty; make one with: openssl rand -hex 32")
	case strings.TrimSpace(o.Token) != o.Token || strings.ContainsFunc(o.Token, unicode.IsControl):
		return errors.New("token has a line break, or a space at one end, which no HTTP header can carry: remove it")
	case slices.Contains(otherTokens, o.Token):
		return errors.New("token is also admin_token or another operator's; give each its own")
	}
	return nil
}
