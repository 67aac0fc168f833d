// Package keys frees one key in every region, for operators.
package keys

import (
	"context"
	"fmt"

	"github.com/idemesh/idemesh/internal/request/keyhistory"
)

// Operator reads and releases keys from one region.
type Operator struct{ keyhistory.Reader }

// Serve lets the other regions read and release keys here.
func (o Operator) Serve() {
	o.Reader.Serve()
	removeRow.Serve(o.Node, o)
	freeGrants.Serve(o.Node, o)
	unprotect.Serve(o.Node, o)
}

// Survey is a key's history, and what has been released of it.
type Survey struct {
	*keyhistory.History
	Regions []*Region `json:"regions"`

	operator Operator
}

// Region is one region's part of a Survey.
type Region struct {
	*keyhistory.Region
	// Released is set once Release has removed the region's row or grants.
	Released bool `json:"released,omitempty"`
	// Unprotected is set once the region no longer puts the key's result back.
	Unprotected bool `json:"unprotected,omitempty"`
}

// Survey reads a key as the ledgers have captured it, so this region needs a leading agent.
func (o Operator) Survey(ctx context.Context, label string, parts []string) (*Survey, error) {
	o.Captured = true
	h, err := o.Read(ctx, label, parts)
	if err != nil {
		return nil, err
	}
	if here := h.Regions[0]; here.Error != "" {
		return nil, fmt.Errorf("read the key in %s: %s", here.Name, here.Error)
	}
	s := &Survey{History: h, operator: o}
	for _, region := range h.Regions {
		s.Regions = append(s.Regions, &Region{Region: region})
	}
	return s, nil
}
