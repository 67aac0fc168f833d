package claim

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/golden"
)

func TestGoldenStatements(t *testing.T) {
	t.Parallel()
	golden.Check(t, func(table *keytable.Table) string {
		var out strings.Builder
		for field, value := range reflect.ValueOf(newStatements(table, golden.Identity)).Fields() {
			if value.Kind() == reflect.String {
				fmt.Fprintf(&out, "-- %s\n%s;\n\n", field.Name, value)
			}
		}
		return out.String()
	})
}
