package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	encoding "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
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
	if _, located := errors.AsType[*lineError](err); located {
		return nil, fmt.Errorf("%s, %w", path, err)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return config, nil
}

func readLimited(path string) ([]byte, error) {
	opened, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	defer opened.Close()
	data, err := io.ReadAll(io.LimitReader(opened, maxFileSize+1))
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("%s is over the limit of %s: is it the configuration file?", path, Bytes(maxFileSize))
	}
	return data, nil
}

// decodeText takes a byte order mark off, and turns UTF-16 that has one into UTF-8.
func decodeText(data []byte) (string, error) {
	text, _, err := transform.String(encoding.BOMOverride(transform.Nop), string(data))
	if at := strings.IndexFunc(text, isNotText); at >= 0 {
		return "", errorAt(1+strings.Count(text[:at], "\n"), "this is not UTF-8 text, or holds a control character: save the file as UTF-8")
	}
	return text, err
}

func isNotText(r rune) bool {
	return r == utf8.RuneError || unicode.IsControl(r) && !strings.ContainsRune("\t\r\n", r)
}

func parse(data []byte, dir, region string) (*Config, error) {
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	f, config := file{text: text, dir: dir}, Default()
	if err := f.decode(config); err != nil {
		return nil, err
	}
	if region != "" {
		config.Region = region
		f.settings = slices.DeleteFunc(f.settings, func(s setting) bool { return s.path == "region" })
	}
	if err := config.Validate(); err != nil {
		return nil, f.locate(err)
	}
	return config, nil
}
