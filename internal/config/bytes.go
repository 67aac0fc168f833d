package config

import (
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// Bytes is a size, written as in postgresql.conf: 512kB, 64MB, 10GB. Each unit
// is 1024 of the one before.
type Bytes int64

const gigabyte Bytes = 1 << 30

var sizePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?(?:([kmgt])(?:i?b|i)?|b)?$`)

var errNoSize = errors.New("must be a size such as 512kB, 64MB or 10GB")

// UnmarshalText implements encoding.TextUnmarshaler.
func (b *Bytes) UnmarshalText(text []byte) error {
	if match := sizePattern.FindStringSubmatch(strings.ToLower(string(text))); match != nil {
		size, err := strconv.ParseFloat(match[1], 64)
		size = math.Ldexp(size, 10*strings.Index(" kmgt", match[2]))
		if err == nil && size < math.MaxInt64 {
			*b = Bytes(size)
			return nil
		}
	}
	return errNoSize
}

// String rounds to three digits, for people.
func (b Bytes) String() string {
	size, units := float64(b), []string{"B", "kB", "MB", "GB", "TB"}
	for size >= 1000 && len(units) > 1 {
		size, units = size/1024, units[1:]
	}
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(size, 'g', 3, 64), 64)
	return strconv.FormatFloat(rounded, 'f', -1, 64) + units[0]
}
