package docs

import (
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

// help is what a command's --help says of it.
type help struct{ subcommands, flags []string }

// readHelp collects the help of a command and all below it, by path, such as "failover set".
func readHelp(t *testing.T, path string, all map[string]help) map[string]help {
	out, err := exec.Command(meshtest.Binary(t), append(strings.Fields(path), "--help")...).Output()
	if err != nil {
		t.Fatalf("idemesh %s --help: %v", path, err)
	}
	list := strings.Join(captures(`(?s)\nAvailable Commands:\n(.*?)\n\n`, string(out)), "")
	_, flags, _ := strings.Cut(string(out), "\nFlags:\n")
	all[path] = help{captures(`(?m)^  (\S+)`, list), captures(`(?m)^ +(?:-\w, )?(--[\w-]+)`, flags)}
	for _, name := range all[path].subcommands {
		// These two are cobra's own.
		if name != "help" && name != "completion" {
			readHelp(t, strings.TrimSpace(path+" "+name), all)
		}
	}
	return all
}

const flagPattern = `[\s\x60\[](--[a-z][\w-]*)`

func TestEveryCommandAndFlagIsDocumented(t *testing.T) {
	t.Parallel()
	const page = "docs/reference/commands.md"
	commands := readHelp(t, "", map[string]help{})
	sections := strings.Split(read(t, page), "\n## ")
	general := append(captures(flagPattern, sections[0]), "--help")

	listed := []string{"help"}
	for _, name := range names(entries(sections[0], "Command")) {
		listed = append(listed, strings.Fields(name)[0])
	}
	agree(t, page, listed, commands[""].subcommands)

	// A section covers the commands that its heading names.
	covered := map[string]bool{"": true}
	for _, section := range sections[1:] {
		heading, _, _ := strings.Cut(section, "\n")
		flags := slices.Clone(general)
		for path, command := range commands {
			top, sub, _ := strings.Cut(path, " ")
			if !slices.Contains(strings.Fields(heading), top) {
				continue
			}
			covered[path], flags = true, append(flags, command.flags...)
			if !regexp.MustCompile(`\b` + sub + `\b`).MatchString(section) {
				t.Errorf("%s lacks idemesh %s", page, path)
			}
		}
		agree(t, page+", under "+heading+",", append(captures(flagPattern, section), general...), flags)
	}
	for path, command := range commands {
		if !covered[path] && slices.ContainsFunc(command.flags, func(flag string) bool { return !slices.Contains(general, flag) }) {
			t.Errorf("%s has no section for idemesh %s and its flags", page, path)
		}
	}
}

func TestCommandLinesInTheManualExist(t *testing.T) {
	t.Parallel()
	commands := readHelp(t, "", map[string]help{"completion": {}})
	for path, page := range pages(t) {
		lines := captures("`idemesh ([^`]+)`", codeBlock.ReplaceAllString(page, ""))
		for _, block := range captures("(?s)```sh\n(.*?)```", page) {
			lines = append(lines, captures(`(?m)^ *(?:\w+=\S+ )*idemesh ([^#|;\n]+)`, strings.ReplaceAll(block, "\\\n", ""))...)
		}
		for _, line := range lines {
			command, words := "", strings.Fields(line)
			for ; len(words) > 0 && len(commands[command].subcommands) > 0 && words[0][0] != '-'; words = words[1:] {
				command = strings.TrimSpace(command + " " + words[0])
			}
			known, exists := commands[command]
			if !exists || slices.ContainsFunc(captures(flagPattern, " "+line), func(flag string) bool { return !slices.Contains(known.flags, flag) }) {
				t.Errorf("%s has idemesh %s, but there is no such command or flag", path, line)
			}
		}
	}
}
