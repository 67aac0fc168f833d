package config

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"
	"go.yaml.in/yaml/v4/plugin/loaderlimits"

	"github.com/idemesh/idemesh/internal/keytable"
)

// limits bounds the nesting, and the values that aliases add.
var limits = yaml.WithPlugin(loaderlimits.New(loaderlimits.DepthValue(32), loaderlimits.AliasValue(50_000)))

// file is a configuration's text, and where each of its settings is.
type file struct {
	text, dir string
	settings  []setting
}

// setting is a member of a section, or an item of a list, which is its own name.
type setting struct {
	path        string
	name, value *yaml.Node
}

// decode lays the file's values over those of config.
func (f *file) decode(config *Config) error {
	var documents []yaml.Node
	if err := yaml.Load([]byte(f.text), &documents, yaml.WithAllDocuments(), limits); err != nil {
		return f.explainSyntax(err)
	}
	documents = slices.DeleteFunc(documents, func(d yaml.Node) bool { return isNull(d.Content[0]) })
	if len(documents) == 0 {
		return nil
	}
	if len(documents) > 1 {
		return errorAt(documents[1].Line, "a second document starts here: remove the ---")
	}
	root := documents[0].Content[0]
	if root.Kind != yaml.MappingNode {
		return errorAt(root.Line, "the file must hold settings, each written as name: value")
	}
	if err := f.prepare(root, ""); err != nil {
		return err
	}
	if err := root.Load(config, yaml.WithKnownFields(), limits); err != nil {
		return f.explainSetting(err)
	}
	return nil
}

func isNull(node *yaml.Node) bool { return node.ShortTag() == "!!null" }

// prepare notes where the settings under a node are, and expands their variables.
// The file is parsed by now, so a variable cannot add to its structure.
func (f *file) prepare(node *yaml.Node, path string) error {
	if node.Style&yaml.TaggedStyle != 0 && !strings.HasPrefix(node.Tag, "!!") {
		return errorAt(node.Line, `tags are not supported: if the value starts with a !, put it in "quotes"`)
	}
	if node.Kind == yaml.ScalarNode && !isNull(node) {
		return f.prepareScalar(node, path)
	}
	for i, value := range node.Content {
		member := setting{fmt.Sprintf("%s[%d]", path, i), value, value}
		if node.Kind == yaml.MappingNode {
			if i%2 == 0 {
				continue
			}
			member.name = node.Content[i-1]
			member.path = strings.TrimPrefix(fmt.Sprintf("%s.%.64s", path, member.name.Value), ".")
		}
		// The library would pass over it in silence.
		if isNull(member.name) {
			return errorAt(member.name.Line, `%s is empty: remove it, or write "null" in quotes for that word`, member.path)
		}
		f.settings = append(f.settings, member)
		if err := f.prepare(value, member.path); err != nil {
			return err
		}
	}
	return nil
}

var (
	// numberOrBool leaves out 010, which the library would read as 8.
	numberOrBool = regexp.MustCompile(`^([-+]?([1-9.]|0\.|0$)|(?i:true|false)$)`)
	tableTTL     = regexp.MustCompile(`^(table|tables\.[^.]+)\.ttl$`)
	// wordList matches the lists that may be written as their only item.
	wordList = regexp.MustCompile(`^(accepted_secrets|compensation\.deliver_held|requests\.unstored_headers|` +
		`(table|tables\.[^.]+)\.(key|local|redact|state\.(pending|completed|failed)))$`)
)

func (f *file) prepareScalar(node *yaml.Node, path string) error {
	if node.Style&(yaml.LiteralStyle|yaml.FoldedStyle) != 0 {
		node.Value = strings.TrimSuffix(node.Value, "\n")
	}
	text, err := expand(node.Value, f.dir)
	if err != nil {
		return errorAt(node.Line, "%s %w", path, err)
	}
	if tableTTL.MatchString(path) && strings.EqualFold(text, "never") {
		text = keytable.Forever.String()
	}
	// Whatever its quotes, the setting's type says whether it is a number. It is never null.
	node.Value, node.Style, node.Tag = text, 0, "!!str"
	if numberOrBool.MatchString(text) {
		node.Tag = ""
	}
	if wordList.MatchString(path) && !strings.Contains(text, ",") {
		node.Content = []*yaml.Node{new(*node)}
		node.Kind, node.Tag = yaml.SequenceNode, "!!seq"
	}
	return nil
}
