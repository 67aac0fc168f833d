package docs

import (
	"testing"

	"github.com/idemesh/idemesh/internal/compensation"
)

func TestEveryHeldReasonIsDocumented(t *testing.T) {
	const page = "docs/how-to/held-items.md"
	neverHeld := []string{"withdrawn"}
	agree(t, page, append(names(entries(read(t, page), "Reason")), neverHeld...), compensation.Reasons())
}
