package config

import (
	"encoding"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
)

// decoder lays a file's values over the defaults, and notes each one's line.
// The library's own decoder can neither expand variables in values alone nor
// keep values out of its errors.
type decoder struct {
	// dir is the file's folder.
	dir   string
	lines map[string]int
}

func (d *decoder) decode(v value, target reflect.Value, path string) error {
	if v.kind == null {
		return nil
	}
	if target.Kind() == reflect.Pointer {
		if target.IsNil() {
			target.Set(reflect.New(target.Type().Elem()))
		}
		target = target.Elem()
	}
	switch target.Kind() {
	case reflect.Struct, reflect.Map:
		return d.decodeSection(v, target, path)
	case reflect.Slice:
		return d.decodeList(v, target, path)
	}
	if v.kind != scalar {
		return errorAt(v.line, `%s must be a single value: put it in "quotes" if it starts with { or [`, path)
	}
	text, err := expand(v.text, d.dir)
	if tableTTL.MatchString(path) && strings.EqualFold(strings.TrimSpace(text), "never") {
		text = keytable.Forever.String()
	}
	if err == nil {
		err = setScalar(target, text)
	}
	if err != nil {
		return errorAt(v.line, "%s %w", path, err)
	}
	return nil
}

func (d *decoder) decodeSection(v value, target reflect.Value, path string) error {
	if v.kind != section {
		if path == "" {
			return errorAt(v.line, "the file must hold settings, each written as name: value")
		}
		return errorAt(v.line, "%s must hold settings, each written as name: value on an indented line", path)
	}
	for _, member := range v.members {
		memberPath := strings.TrimPrefix(path+"."+member.name, ".")
		d.lines[memberPath] = member.line
		if target.Kind() == reflect.Map {
			if err := d.decodeEntry(member, target, memberPath); err != nil {
				return err
			}
			continue
		}
		field, found := fieldNamed(target, member.name)
		if !found {
			return unknownSetting(member, target.Type(), path)
		}
		if err := d.decode(member, field, memberPath); err != nil {
			return err
		}
	}
	return nil
}

func (d *decoder) decodeEntry(v value, target reflect.Value, path string) error {
	entry := reflect.New(target.Type().Elem()).Elem()
	if err := d.decode(v, entry, path); err != nil {
		return err
	}
	if target.IsNil() {
		target.Set(reflect.MakeMap(target.Type()))
	}
	target.SetMapIndex(reflect.ValueOf(v.name), entry)
	return nil
}

func (d *decoder) decodeList(v value, target reflect.Value, path string) error {
	switch {
	case v.kind == scalar && target.Type().Elem().Kind() == reflect.String && !strings.Contains(v.text, ","):
		v.members = []value{v}
	case v.kind != list:
		return errorAt(v.line, `%s must be a list: write [a, b], or start each item's line with "- "`, path)
	}
	target.Set(reflect.MakeSlice(target.Type(), len(v.members), len(v.members)))
	for i, member := range v.members {
		itemPath := fmt.Sprintf("%s[%d]", path, i)
		d.lines[itemPath] = member.line
		if member.kind == null {
			return errorAt(member.line, `%s is empty: remove it, or write "null" in quotes for that word`, itemPath)
		}
		if err := d.decode(member, target.Index(i), itemPath); err != nil {
			return err
		}
	}
	return nil
}

// setScalar returns errors that complete a sentence about the setting.
func setScalar(target reflect.Value, text string) error {
	trimmed := strings.TrimSpace(text)
	switch setting := target.Addr().Interface().(type) {
	case encoding.TextUnmarshaler:
		return setting.UnmarshalText([]byte(trimmed))
	case *time.Duration:
		var err error
		if *setting, err = time.ParseDuration(trimmed); err != nil {
			return errors.New("must be a duration with a unit of ms, s, m or h, such as 500ms, 10s or 72h")
		}
		return nil
	}
	switch {
	case target.Kind() == reflect.String:
		target.SetString(text)
	case target.Kind() == reflect.Bool:
		if !strings.EqualFold(trimmed, "true") && !strings.EqualFold(trimmed, "false") {
			return errors.New("must be true or false")
		}
		target.SetBool(strings.EqualFold(trimmed, "true"))
	case target.CanInt():
		number, err := strconv.ParseInt(trimmed, 10, target.Type().Bits())
		if err != nil {
			return errors.New("must be a whole number")
		}
		target.SetInt(number)
	default:
		number, err := strconv.ParseFloat(trimmed, 64)
		if err != nil {
			return errors.New("must be a number")
		}
		target.SetFloat(number)
	}
	return nil
}

func settingName(field reflect.StructField) string {
	name, _, _ := strings.Cut(field.Tag.Get("yaml"), ",")
	return strings.TrimPrefix(name, "-")
}

func fieldNamed(section reflect.Value, name string) (reflect.Value, bool) {
	for field, value := range section.Fields() {
		if name != "" && settingName(field) == name {
			return value, true
		}
	}
	return reflect.Value{}, false
}

// A name of another shape may be a value that lost its separator, and so a secret.
var plausibleName = regexp.MustCompile(`^[\w.-]{1,30}$`)

func unknownSetting(v value, section reflect.Type, path string) error {
	if !plausibleName.MatchString(v.name) {
		return errorAt(v.line, "this is not a setting: write name: value, with a plain space after the colon and plain spaces to indent")
	}
	var names []string
	for field := range section.Fields() {
		if name := settingName(field); name != "" {
			names = append(names, name)
		}
	}
	return errorAt(v.line, "%s is not a setting; %s", strings.TrimPrefix(path+"."+v.name, "."), suggest(v.name, names))
}
