package config

import (
	"reflect"
	"slices"
)

// Differences names the top-level settings in which other is not the same.
func (c *Config) Differences(other *Config) (names []string) {
	theirs := reflect.ValueOf(other).Elem()
	for field, ours := range reflect.ValueOf(c).Elem().Fields() {
		if !reflect.DeepEqual(ours.Interface(), theirs.FieldByIndex(field.Index).Interface()) {
			names = append(names, settingName(field))
		}
	}
	return names
}

// NeedRestart names the differences that a running agent cannot take on.
func (c *Config) NeedRestart(other *Config) []string {
	names := slices.DeleteFunc(c.Differences(other), func(name string) bool {
		return !slices.Contains([]string{"region", "listen", "tls", "tracing"}, name)
	})
	if c.Local().Database != other.Local().Database {
		names = append(names, "regions."+c.Region+".database")
	}
	if (c.Gateway.Upstream == "") != (other.Gateway.Upstream == "") {
		names = append(names, "whether there is a gateway.upstream")
	}
	return names
}
