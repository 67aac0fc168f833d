package config

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"
)

const (
	maxDepth = 32
	// maxValues counts each use of an alias in full.
	maxValues = 50_000
)

type kind int

const (
	null kind = iota
	scalar
	list
	section
)

// value is a YAML node with its aliases and merge keys resolved. Scalars stay
// text, so that only a setting's type decides what "no" or "010" means.
type value struct {
	kind    kind
	line    int
	name    string // in a section
	text    string
	members []value
}

func parseYAML(text string) (root value, err error) {
	defer func() {
		// The library is not proof against every malformed input.
		if recover() != nil {
			err = errors.New("this is not valid YAML")
		}
	}()
	tokens := lexer.Tokenize(text)
	if err := checkNesting(tokens); err != nil {
		return root, err
	}
	file, err := parser.Parse(tokens, 0)
	if err != nil {
		return root, syntaxError(err, text)
	}
	r := resolver{anchors: map[string]ast.Node{}}
	for _, document := range file.Docs {
		if document.Body == nil || document.Body.Type() == ast.DirectiveType {
			continue
		}
		if root.kind != null {
			return root, errorAt(document.Body.GetToken().Position.Line, "a second document starts here: remove the --- above it")
		}
		if root, err = r.resolve(document.Body, 0); err != nil {
			return root, err
		}
	}
	return root, nil
}

// checkNesting spares the parser, whose cost grows with the square of the depth.
func checkNesting(tokens token.Tokens) error {
	brackets, prefixes := 0, 0
	for _, t := range tokens {
		switch t.Type {
		case token.SequenceStartType, token.MappingStartType:
			brackets++
		case token.SequenceEndType, token.MappingEndType:
			brackets = max(0, brackets-1)
		case token.SequenceEntryType, token.MappingKeyType, token.TagType:
			prefixes++
		default:
			prefixes = 0
		}
		if brackets+prefixes > maxDepth {
			return tooDeep(t.Position.Line)
		}
	}
	if len(tokens) > maxValues {
		return errTooMany
	}
	return nil
}

var errTooMany = fmt.Errorf("the file is over the limit of %d values, aliases expanded", maxValues)

func tooDeep(line int) error {
	return errorAt(line, "settings are nested over the limit of %d levels", maxDepth)
}

var bareVariable = regexp.MustCompile(`[\[{].*[^"']\$\{`)

// syntaxError leaves out the library's excerpt of the file, which may hold a secret.
func syntaxError(err error, text string) error {
	syntax, ok := errors.AsType[yaml.Error](err)
	if !ok || syntax.GetToken() == nil {
		return errors.New("this is not valid YAML")
	}
	line := syntax.GetToken().Position.Line
	lines := strings.Split(text, "\n")
	source := lines[min(max(line, 1), len(lines))-1]
	fix := `check the indentation, and put values with special characters in "quotes"`
	switch {
	case strings.Contains(syntax.GetMessage(), "already defined"):
		fix = "keep one of the two"
	case strings.Contains(source, "\t"):
		fix = "indent with spaces, not tabs"
	case strings.Contains(source, "\u00a0"):
		fix = "replace the no-break space on this line with a plain one"
	case bareVariable.MatchString(source):
		fix = `inside braces or brackets, write a variable in quotes: "${NAME}"`
	}
	return errorAt(line, "this is not valid YAML (%s): %s", syntax.GetMessage(), fix)
}

type resolver struct {
	anchors map[string]ast.Node
	values  int
}

func (r *resolver) resolve(node ast.Node, depth int) (value, error) {
	v := value{line: node.GetToken().Position.Line}
	if r.values++; r.values > maxValues {
		return v, errTooMany
	}
	if depth > maxDepth {
		return v, tooDeep(v.line)
	}
	switch node := node.(type) {
	case *ast.NullNode:
	case *ast.AnchorNode:
		r.anchors[node.Name.GetToken().Value] = node.Value
		return r.resolve(node.Value, depth+1)
	case *ast.AliasNode:
		target, found := r.anchors[node.Value.GetToken().Value]
		if !found {
			return v, errorAt(v.line, `no earlier anchor has this name: if the value starts with a *, put it in "quotes"`)
		}
		return r.resolve(target, depth+1)
	case *ast.TagNode:
		if !strings.HasPrefix(node.Start.Value, "!!") {
			return v, errorAt(v.line, `tags are not supported: if the value starts with a !, put it in "quotes"`)
		}
		return r.resolve(node.Value, depth+1)
	case *ast.LiteralNode:
		v.kind, v.text = scalar, strings.TrimSuffix(node.Value.Value, "\n")
	case *ast.SequenceNode:
		v.kind = list
		for _, item := range node.Values {
			member, err := r.resolve(item, depth+1)
			if err != nil {
				return v, err
			}
			v.members = append(v.members, member)
		}
	case *ast.MappingNode:
		return r.resolveSection(node, depth)
	case ast.ScalarNode:
		v.kind, v.text = scalar, node.GetToken().Value
	default:
		return v, errorAt(v.line, "write each setting as name: value")
	}
	return v, nil
}

func (r *resolver) resolveSection(node *ast.MappingNode, depth int) (value, error) {
	v := value{kind: section, line: node.GetToken().Position.Line}
	var inherited []value
	for _, pair := range node.Values {
		key, err := r.resolve(pair.Key, depth+1)
		if err != nil {
			return v, err
		}
		member, err := r.resolve(pair.Value, depth+1)
		if err != nil {
			return v, err
		}
		switch {
		case !pair.Key.IsMergeKey():
			member.name, member.line = key.text, key.line
			v.members = append(v.members, member)
		case member.kind == list:
			inherited = append(inherited, member.members...)
		default:
			inherited = append(inherited, member)
		}
	}
	for _, parent := range inherited {
		if parent.kind != section {
			return v, errorAt(parent.line, "<< must be given the alias of a section, such as *defaults")
		}
		for _, member := range parent.members {
			if !slices.ContainsFunc(v.members, func(own value) bool { return own.name == member.name }) {
				v.members = append(v.members, member)
			}
		}
	}
	return v, nil
}
