package config

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
)

var variable = regexp.MustCompile(`^\$\{([A-Za-z_]\w*)(:-[^{}]*)?\}`)

// expand replaces ${NAME} and ${NAME:-fallback} from the environment, and $${
// with ${. Any other $ is kept, as passwords hold them. What a variable holds
// is not expanded again, and loses the line end that a secret file gave it.
func expand(text string) (string, error) {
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
		match := variable.FindStringSubmatch(text[start:])
		if match == nil {
			return "", errors.New("has a malformed variable: write ${NAME} or ${NAME:-fallback}, or $${ for a literal ${")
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
