package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// reference also matches $${, and a ${ that begins nothing valid.
var reference = regexp.MustCompile(`\$\$\{|\$\{(?:file:([^{}-][^{}]*)\}|([A-Za-z_]\w*)(:-[^{}]*)?\})?`)

// expand replaces ${NAME} and ${NAME:-fallback} from the environment, ${file:PATH} from
// that file, and $${ with ${. Any other $ is kept, as passwords hold them. What a variable holds
// is not expanded again, and loses the line end that a secret file gave it.
func expand(text, dir string) (expanded string, failure error) {
	expanded = reference.ReplaceAllStringFunc(text, func(found string) string {
		content, err := lookUp(found, dir)
		failure = cmp.Or(failure, err)
		return content
	})
	return expanded, failure
}

func lookUp(found, dir string) (string, error) {
	match := reference.FindStringSubmatch(found)
	switch path, name, fallback := match[1], match[2], match[3]; {
	case found == "$${":
		return "${", nil
	case path != "":
		return readSecret(dir, path)
	case name == "":
		return "", errors.New("has a malformed variable: write ${NAME}, ${NAME:-fallback} or ${file:PATH}, or $${ for a literal ${")
	default:
		content := strings.TrimRight(os.Getenv(name), "\r\n")
		if content == "" && fallback == "" {
			return "", fmt.Errorf("needs the environment variable %s, which is empty or not set", name)
		}
		return cmp.Or(content, strings.TrimPrefix(fallback, ":-")), nil
	}
}

// readSecret refuses an empty file, which may be half written.
func readSecret(dir, path string) (string, error) {
	if !filepath.IsAbs(path) {
		path = filepath.Join(dir, path)
	}
	data, err := readLimited(path)
	if err != nil {
		// Not wrapped, or it would pass for a missing configuration.
		return "", fmt.Errorf("needs a file that cannot be used: %s", err.Error())
	}
	text, err := decodeText(data)
	text = strings.TrimRight(text, "\r\n")
	if err != nil || text == "" {
		return "", fmt.Errorf("needs a file that cannot be used: %s is empty, or is not text", path)
	}
	return text, nil
}
