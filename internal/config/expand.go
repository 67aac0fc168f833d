package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

var variable = regexp.MustCompile(`^\$\{([A-Za-z_]\w*)(:-[^{}]*)?\}`)

var secretFile = regexp.MustCompile(`^\$\{file:([^{}-][^{}]*)\}`)

// expand replaces ${NAME} and ${NAME:-fallback} from the environment, ${file:PATH} from
// that file, and $${ with ${. Any other $ is kept, as passwords hold them. What a variable holds
// is not expanded again, and loses the line end that a secret file gave it.
func expand(text, dir string) (string, error) {
	var out strings.Builder
	for {
		start := strings.Index(text, "${")
		if start < 0 {
			return out.String() + text, nil
		}
		out.WriteString(text[:start])
		if start > 0 && text[start-1] == '$' {
			out.WriteByte('{')
			text = text[start+2:]
			continue
		}
		if match := secretFile.FindStringSubmatch(text[start:]); match != nil {
			content, err := readSecret(dir, match[1])
			if err != nil {
				return "", fmt.Errorf("needs a file that cannot be used: %s", err.Error())
			}
			out.WriteString(content)
			text = text[start+len(match[0]):]
			continue
		}
		match := variable.FindStringSubmatch(text[start:])
		if match == nil {
			return "", errors.New("has a malformed variable: write ${NAME}, ${NAME:-fallback} or ${file:PATH}, or $${ for a literal ${")
		}
		content := strings.TrimRight(os.Getenv(match[1]), "\r\n")
		if content == "" {
			if match[2] == "" {
				return "", fmt.Errorf("needs the environment variable %s, which is empty or not set", match[1])
			}
			content = strings.TrimPrefix(match[2], ":-")
		}
		out.WriteString(content)
		text = text[start+len(match[0]):]
	}
}

// readSecret refuses an empty file, which may be half written.
func readSecret(dir, path string) (string, error) {
	if !filepath.IsAbs(path) {
		path = filepath.Join(dir, path)
	}
	data, err := readLimited(path)
	if err != nil {
		return "", err
	}
	text, err := decodeText(data)
	if text = strings.TrimRight(text, "\r\n"); err != nil || text == "" {
		return "", fmt.Errorf("%s is empty, or is not text", path)
	}
	return text, nil
}
