package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
)

// RegionVariable is the environment variable that can name the region.
const RegionVariable = "IDEMESH_REGION"

const maxFileSize = 256 << 10

// Load reads and checks a file. The region, unless empty, overrides
// IDEMESH_REGION, which overrides the file's.
func Load(path, region string) (*Config, error) {
	data, err := readLimited(path)
	if err != nil {
		return nil, err
	}
	config, err := parse(data, filepath.Dir(path), cmp.Or(region, os.Getenv(RegionVariable)))
	if located, ok := errors.AsType[*lineError](err); ok {
		return nil, fmt.Errorf("%s, line %d: %w", path, located.line, located.err)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return config, nil
}

func readLimited(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("%s is over the limit of %s: is it the configuration file?", path, Bytes(maxFileSize))
	}
	return data, nil
}

func parse(data []byte, dir, region string) (*Config, error) {
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	root, err := parseYAML(text)
	if err != nil {
		return nil, err
	}
	config := Default()
	d := decoder{dir: dir, lines: map[string]int{}}
	if err := d.decode(root, reflect.ValueOf(config).Elem(), ""); err != nil {
		return nil, err
	}
	if region != "" {
		config.Region = region
		delete(d.lines, "region")
	}
	if err := config.Validate(); err != nil {
		return nil, d.locate(err)
	}
	return config, nil
}

type lineError struct {
	line int
	err  error
}

func (e *lineError) Error() string { return fmt.Sprintf("line %d: %v", e.line, e.err) }

func errorAt(line int, format string, args ...any) error {
	return &lineError{line, fmt.Errorf(format, args...)}
}

// leadingPath matches both "a.b must" and "a[0]: b must".
var leadingPath = regexp.MustCompile(`^[\w.\[\]-]+(: [\w.-]+)?`)

// locate gives a validation error the line of the setting that it starts with,
// or of the nearest section around it.
func (d *decoder) locate(err error) error {
	path := strings.Replace(leadingPath.FindString(err.Error()), ": ", ".", 1)
	for path != "" {
		if line, found := d.lines[path]; found {
			return &lineError{line, err}
		}
		path = path[:max(0, strings.LastIndexAny(path, ".["))]
	}
	return err
}
