package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// Region says where one region is. The region itself needs Database, and the others need Agent.
type Region struct {
	Database string `yaml:"database"`
	Agent    string `yaml:"agent"`
	Gossip   string `yaml:"gossip"`
	Gateway  string `yaml:"gateway"`
}

// Role returns the database role that the agent connects as.
func (r Region) Role() string {
	connection, err := pgconn.ParseConfig(r.Database)
	if err != nil {
		return ""
	}
	return connection.User
}

var regionName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,31}$`)

// CheckRegionName returns an error unless a region may have the name.
func CheckRegionName(name string) error {
	if !regionName.MatchString(name) {
		return fmt.Errorf("%q cannot name a region: use up to 32 letters, digits, - and _", name)
	}
	return nil
}

func (c *Config) validateRegions() error {
	names := c.RegionNames()
	if len(names) == 0 {
		return errors.New("regions must list every region: this one with its database, and each other with its agent")
	}
	for _, name := range names {
		if err := CheckRegionName(name); err != nil {
			return fmt.Errorf("regions: %w", err)
		}
	}
	if c.Region == "" {
		return fmt.Errorf("region is not set: name one of %s in the file, with --region, or in %s", strings.Join(names, ", "), RegionVariable)
	}
	if _, listed := c.Regions[c.Region]; !listed {
		return fmt.Errorf("region %q is not listed under regions; %s", c.Region, suggest(c.Region, names))
	}
	if err := CheckDatabaseURL(c.Local().Database); err != nil {
		return fmt.Errorf("regions.%s.database %w", c.Region, err)
	}
	for _, name := range names {
		if name != c.Region && c.Regions[name].Agent == "" {
			return fmt.Errorf("regions.%s has no agent, so its keys cannot reach this region: add its URL, such as agent: https://agent.example:7070", name)
		}
		if err := c.Regions[name].validate(); err != nil {
			return fmt.Errorf("regions.%s.%w", name, err)
		}
	}
	return nil
}

func (r Region) validate() error {
	switch {
	case r.Agent != "" && !isBaseURL(r.Agent):
		return errors.New("agent must be a URL such as https://agent.example:7070, with no user, query or fragment")
	case r.Gateway != "" && !isBaseURL(r.Gateway):
		return errors.New("gateway must be a URL such as https://agent.example:8080, with no user, query or fragment")
	case r.Gossip != "" && (!isHostPort(r.Gossip) || strings.HasPrefix(r.Gossip, ":")):
		return errors.New("gossip must be a host and port, such as agent.example:7946")
	}
	return nil
}

// CheckDatabaseURL returns an error that completes a sentence about the
// setting or flag. It drops pgconn's message, which may show the password.
func CheckDatabaseURL(connection string) error {
	_, err := pgconn.ParseConfig(connection)
	if missing, ok := errors.AsType[*fs.PathError](err); ok {
		return fmt.Errorf("names a file that cannot be read: %w", missing)
	}
	if err != nil || strings.TrimSpace(connection) == "" {
		return errors.New("must be a connection string such as postgres://idemesh@db.example/app; percent-encode special characters in a password")
	}
	return nil
}

func isHostPort(address string) bool {
	host, port, err := net.SplitHostPort(address)
	if err != nil || strings.ContainsAny(host, "/@ ") {
		return false
	}
	_, err = strconv.ParseUint(port, 10, 16)
	return err == nil
}

func isHTTP(address string) bool {
	u, err := url.Parse(address)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != ""
}

func isBaseURL(address string) bool {
	u, err := url.Parse(address)
	return err == nil && isHTTP(address) && u.User == nil && u.RawQuery == "" && u.Fragment == ""
}
