package release

import (
	"errors"
	"reflect"

	"github.com/goccy/go-yaml"

	"github.com/idemesh/idemesh/internal/config"
)

// changedSettings writes only what a test has set, as an earlier binary refuses a setting
// that it does not know.
func changedSettings(c any) ([]byte, error) {
	settings, err := asTree(c)
	defaults, defaultsErr := asTree(config.Default())
	if err := errors.Join(err, defaultsErr); err != nil {
		return nil, err
	}
	prune(settings, defaults)
	return yaml.Marshal(settings)
}

// firstSettings also leaves out gateway.trusted_proxy, which the first release neither needs nor knows.
func firstSettings(c any) ([]byte, error) {
	cfg := *c.(*config.Config)
	cfg.Gateway.TrustedProxy = false
	return changedSettings(&cfg)
}

func asTree(c any) (tree any, err error) {
	text, err := yaml.Marshal(c)
	if err == nil {
		err = yaml.Unmarshal(text, &tree)
	}
	return tree, err
}

// prune removes the members that have their default, and reports whether nothing is left.
// Within a list or a region there are no defaults but empty values.
func prune(value, usual any) (unchanged bool) {
	switch value := value.(type) {
	case map[string]any:
		defaults, _ := usual.(map[string]any)
		for name, member := range value {
			if prune(member, defaults[name]) {
				delete(value, name)
			}
		}
		return len(value) == 0
	case []any:
		if reflect.DeepEqual(value, usual) || len(value) == 0 && usual == nil {
			return true
		}
		for _, element := range value {
			prune(element, nil)
		}
		return false
	}
	return value == usual || usual == nil && (value == "0s" || reflect.ValueOf(value).IsZero())
}
