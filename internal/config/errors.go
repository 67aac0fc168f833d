package config

import (
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v4"
)

type lineError struct {
	line int
	err  error
}

func (e *lineError) Error() string { return fmt.Sprintf("line %d: %v", e.line, e.err) }

func errorAt(line int, format string, args ...any) error {
	return &lineError{line, fmt.Errorf(format, args...)}
}

var bareVariable = regexp.MustCompile(`[\[{].*[^"']\$\{`)

// explainSyntax adds the fix to the parser's message.
func (f *file) explainSyntax(err error) error {
	problem, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		return errors.New("this is not valid YAML")
	}
	line := problem.Mark.Line
	if problem.Stage == yaml.ScannerStage && problem.ContextMsg != "" && !strings.Contains(problem.Message, "tab") {
		line = problem.ContextMark.Line // Where the unfinished value began.
	}
	lines := strings.Split(f.text, "\n")
	at := min(max(line, 1), len(lines)) - 1
	cause, fix := problem.Message, `check the indentation, and put values with special characters in "quotes"`
	switch {
	case strings.HasPrefix(cause, "unknown anchor"): // The rest may be a secret.
		cause, fix = "unknown anchor", `if the value starts with a *, put it in "quotes"`
	case strings.Contains(lines[at], "\t"):
		fix = "indent with spaces, not tabs"
	case strings.Contains(lines[max(at-1, 0)]+lines[at], "\u00a0"):
		fix = "replace the no-break space on this line, or the one above, with a plain one"
	case bareVariable.MatchString(lines[at]):
		fix = `inside braces or brackets, write a variable in quotes: "${NAME}"`
	}
	return errorAt(line, "this is not valid YAML (%s): %s", cause, fix)
}

var (
	unknownName = regexp.MustCompile(`(?s)^field (.*) not found in type (\S+)$`)
	wrongType   = regexp.MustCompile(`(?s)^cannot construct .* into (\S+)( \(TextUnmarshaler\))?$`)
	// A name of another shape may be a value that lost its separator, and so a secret.
	plausibleName = regexp.MustCompile(`^[\w.-]{1,30}$`)
)

// explainSetting replaces the library's message, which quotes values and speaks of Go types.
func (f *file) explainSetting(err error) error {
	problem, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		return errors.New("this is not valid YAML")
	}
	isAt := func(node *yaml.Node) bool {
		return node.Line == problem.Mark.Line && node.Column == problem.Mark.Column
	}
	unknown, wrong := unknownName.FindStringSubmatch(problem.Message), wrongType.FindStringSubmatch(problem.Message)
	for _, s := range f.settings {
		switch {
		case unknown != nil && isAt(s.name) && s.name != s.value && plausibleName.MatchString(unknown[1]):
			return errorAt(s.name.Line, "%s is not a setting; %s", s.path, suggest(unknown[1], namesIn(unknown[2], reflect.TypeFor[Config]())))
		case strings.Contains(problem.Message, "already defined") && isAt(s.name) && plausibleName.MatchString(s.name.Value):
			return errorAt(s.name.Line, "%s is set twice: keep one of the two", s.path)
		case wrong != nil && isAt(s.value):
			return errorAt(s.name.Line, "%s must be %s", s.path, formOf(wrong[1]))
		case errors.Is(problem, errNoSize) && isAt(s.value):
			return errorAt(s.name.Line, "%s %w", s.path, errNoSize)
		}
	}
	switch {
	case strings.Contains(problem.Message, "already defined"):
		return errorAt(problem.Mark.Line, "this name is in its section twice: keep one of the two")
	case strings.Contains(problem.Message, "alias") || strings.HasPrefix(problem.Message, "anchor") || strings.Contains(problem.Message, "merge"):
		return errorAt(problem.Mark.Line, "an alias is misused: << takes that of a section, none may contain itself, and all may add up to 50,000 values")
	}
	return errorAt(problem.Mark.Line, "this is not a setting: write name: value, with a plain space after the colon and plain spaces to indent")
}

// formOf says how a value of a Go type is written.
func formOf(goType string) string {
	switch goType {
	case "string", "config.Role", "config.Bytes":
		return `a single value: put it in "quotes" if it starts with { or [`
	case "bool":
		return "true or false"
	case "int":
		return "a whole number, with no zero in front"
	case "float64":
		return "a number"
	case "time.Duration":
		return "a duration with a unit of ms, s, m or h, such as 500ms, 10s or 72h"
	}
	if strings.HasPrefix(goType, "[]") {
		return `a list: write [a, b], or start each item's line with "- "`
	}
	return "a section: write each setting as name: value on an indented line"
}

// namesIn returns the settings of a section, which is a Go type within t.
func namesIn(section string, t reflect.Type) (names []string) {
	switch t.Kind() {
	case reflect.Map, reflect.Slice:
		return namesIn(section, t.Elem())
	case reflect.Struct:
		for field := range t.Fields() {
			if t.String() == section && settingName(field) != "-" {
				names = append(names, settingName(field))
			} else if found := namesIn(section, field.Type); found != nil {
				return found
			}
		}
	}
	return names
}

func settingName(field reflect.StructField) string {
	name, _, _ := strings.Cut(field.Tag.Get("yaml"), ",")
	return name
}

// leadingPath matches both "a.b must" and "a[0]: b must".
var leadingPath = regexp.MustCompile(`^[\w.\[\]-]+(: [\w.-]+)?`)

// locate gives a validation error the line of the setting that it starts with,
// or of the nearest section around it.
func (f *file) locate(err error) error {
	path := strings.Replace(leadingPath.FindString(err.Error()), ": ", ".", 1)
	for path != "" {
		for _, s := range f.settings {
			if s.path == path {
				return &lineError{s.name.Line, err}
			}
		}
		path = path[:max(0, strings.LastIndexAny(path, ".["))]
	}
	return err
}
