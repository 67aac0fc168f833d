package docs

import (
	"encoding"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"

	"github.com/idemesh/idemesh/internal/config"
)

// settings flattens a configuration, with paths written as the manual writes them.
func settings(path string, value reflect.Value, found map[string]reflect.Value) {
	typ := value.Type()
	switch {
	case reflect.PointerTo(typ).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()):
		found[path] = value
	case typ.Kind() == reflect.Struct:
		for field, member := range value.Fields() {
			if name, _, _ := strings.Cut(field.Tag.Get("yaml"), ","); name != "" && name != "-" {
				settings(strings.TrimPrefix(path+"."+name, "."), member, found)
			}
		}
	case typ.Kind() == reflect.Pointer:
		settings(path, reflect.Zero(typ.Elem()), found)
	case typ.Kind() == reflect.Map && typ.Elem().Kind() == reflect.Struct:
		settings(path+".NAME", reflect.Zero(typ.Elem()), found)
	case typ.Kind() == reflect.Slice && typ.Elem().Kind() == reflect.Struct:
		settings(path+"[]", reflect.Zero(typ.Elem()), found)
	default:
		found[path] = value
	}
}

func TestEverySettingIsDocumentedWithItsDefault(t *testing.T) {
	const page = "docs/reference/configuration.md"
	documented := entries(read(t, page), "Setting")
	defaults := map[string]reflect.Value{}
	settings("", reflect.ValueOf(*config.Default()), defaults)
	// Each entry of tables is documented as table.
	maps.DeleteFunc(defaults, func(path string, _ reflect.Value) bool { return strings.HasPrefix(path, "tables.") })
	agree(t, page, names(documented), slices.Collect(maps.Keys(defaults)))

	for _, setting := range documented {
		// What is zero here has no default, or gets one where it is used.
		want, known := defaults[setting.name]
		if !known || want.IsZero() {
			continue
		}
		got := reflect.New(want.Type())
		stated := append(captures("`([^`]+)`", setting.cells[0]), "")[0]
		if err := yaml.Unmarshal([]byte(stated), got.Interface()); err != nil || !reflect.DeepEqual(got.Elem().Interface(), want.Interface()) {
			t.Errorf("%s gives %s the default %q, but it is %v", page, setting.name, stated, want)
		}
	}
}
