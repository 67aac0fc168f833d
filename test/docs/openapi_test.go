package docs

import (
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/goccy/go-yaml"
)

const openAPIPage = "docs/reference/openapi.yaml"

// openAPI holds the parts of the description that the tests compare.
type openAPI struct {
	Paths      map[string]map[string]operation
	Components struct {
		Parameters map[string]parameter
		Responses  map[string]body
		Schemas    map[string]schema
	}
}

type operation struct {
	ID         string `yaml:"operationId"`
	Security   *[]struct{}
	Parameters []parameter
	Request    body `yaml:"requestBody"`
	Responses  map[string]body
}

type parameter struct {
	Ref           string `yaml:"$ref"`
	Name, Example string
	Required      bool
}

type body struct {
	Ref     string `yaml:"$ref"`
	Content map[string]struct{ Schema schema }
}

type schema struct {
	Ref        string `yaml:"$ref"`
	Type       jsonTypes
	Properties map[string]schema
	Items      *schema
	AllOf      []schema `yaml:"allOf"`
	AnyOf      []schema `yaml:"anyOf"`
}

// jsonTypes is written as one type or as a list.
type jsonTypes []string

func (types *jsonTypes) UnmarshalYAML(text []byte) error {
	*types = captures(`(\w+)`, string(text))
	return nil
}

func loadOpenAPI(t *testing.T) (api openAPI) {
	t.Helper()
	if err := yaml.Unmarshal([]byte(read(t, openAPIPage)), &api); err != nil {
		t.Fatal(err)
	}
	return api
}

// operations returns them by "METHOD /path".
func (api openAPI) operations() map[string]operation {
	all := map[string]operation{}
	for path, methods := range api.Paths {
		for method, op := range methods {
			all[strings.ToUpper(method)+" "+path] = op
		}
	}
	return all
}

func referred[V any](ref string, components map[string]V, otherwise V) V {
	if ref == "" {
		return otherwise
	}
	return components[ref[strings.LastIndex(ref, "/")+1:]]
}

// outline holds a JSON value's members as "path is type", as in ".peers[].region is string".
type outline map[string]bool

func (o outline) lines() []string { return slices.Collect(maps.Keys(o)) }

func (api openAPI) outline(b body) outline {
	o := outline{}
	for _, content := range referred(b.Ref, api.Components.Responses, b).Content {
		o.addSchema(api, "", content.Schema)
	}
	return o
}

func (o outline) addSchema(api openAPI, path string, s schema) {
	s = referred(s.Ref, api.Components.Schemas, s)
	for _, kind := range s.Type {
		o[path+" is "+kind] = true
	}
	for _, part := range slices.Concat(s.AllOf, s.AnyOf) {
		o.addSchema(api, path, part)
	}
	for name, property := range s.Properties {
		o.addSchema(api, path+"."+name, property)
	}
	if s.Items != nil {
		o.addSchema(api, path+"[]", *s.Items)
	}
}

func outlineOf[T any]() outline {
	o := outline{}
	o.addType("", reflect.TypeFor[T]())
	return o
}

func (o outline) addType(path string, typ reflect.Type) {
	kind := "integer"
	switch {
	case typ == reflect.TypeFor[json.RawMessage]():
		return
	case typ == reflect.TypeFor[time.Time]() || typ == reflect.TypeFor[[]byte]() || typ.Kind() == reflect.String:
		kind = "string"
	case typ.Kind() == reflect.Map:
		kind = "object"
	case typ.Kind() == reflect.Bool:
		kind = "boolean"
	case typ.Kind() == reflect.Float64:
		kind = "number"
	case typ.Kind() == reflect.Pointer:
		kind = "null"
		o.addType(path, typ.Elem())
	case typ.Kind() == reflect.Slice:
		kind = "array"
		o.addType(path+"[]", typ.Elem())
	case typ.Kind() == reflect.Struct:
		kind = "object"
		o.addFields(path, typ)
	}
	o[path+" is "+kind] = true
}

func (o outline) addFields(path string, typ reflect.Type) {
	for field := range typ.Fields() {
		name, options, _ := strings.Cut(field.Tag.Get("json"), ",")
		switch {
		case field.Anonymous && name == "":
			o.addFields(path, field.Type)
		case field.IsExported() && name != "-":
			o.addType(path+"."+name, field.Type)
			if strings.HasPrefix(options, "omit") {
				delete(o, path+"."+name+" is null")
			}
		}
	}
}
