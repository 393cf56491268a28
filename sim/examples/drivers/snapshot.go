// A driver for a store that saves all of itself at each commit:
//
//	go build snapshot.go && treefall run --driver ./snapshot
package main

import (
	"encoding/json"
	"os"
	"sort"
)

type Request struct{ Op, Path, Key, Value, From, To string }

var folder string
var entries map[string]string // Hexadecimal text sorts as its bytes do, so it is kept as it comes.

// Syncs a file or a folder, unless an earlier step has failed.
func sync(path string, err error) error {
	if err != nil {
		return err
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Sync()
}

func answer(request Request) (map[string]any, error) {
	switch request.Op {
	case "hello":
		return map[string]any{"name": "snapshot", "promises": map[string]any{"atomicity": "batches"}}, nil
	case "open":
		folder, entries = request.Path, map[string]string{}
		if text, err := os.ReadFile(folder + "/data"); err == nil {
			return map[string]any{}, json.Unmarshal(text, &entries)
		} else if !os.IsNotExist(err) {
			return nil, err
		}
	case "put":
		entries[request.Key] = request.Value
	case "delete":
		delete(entries, request.Key)
	case "get":
		if value, found := entries[request.Key]; found {
			return map[string]any{"value": value}, nil
		}
		return map[string]any{"value": nil}, nil
	case "range":
		found := [][2]string{}
		for key, value := range entries {
			if request.From <= key && key < request.To {
				found = append(found, [2]string{key, value})
			}
		}
		sort.Slice(found, func(a, b int) bool { return found[a][0] < found[b][0] })
		return map[string]any{"entries": found}, nil
	case "commit":
		text, _ := json.Marshal(entries)
		if err := sync(folder+"/next", os.WriteFile(folder+"/next", text, 0o644)); err != nil {
			return nil, err
		}
		return map[string]any{}, sync(folder, os.Rename(folder+"/next", folder+"/data"))
	}
	return map[string]any{}, nil
}

func main() {
	requests, replies := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	// A null leaves `To` as it is, and "z" is above every key.
	for request := (Request{To: "z"}); requests.Decode(&request) == nil; request.To = "z" {
		reply, err := answer(request)
		if err != nil {
			reply = map[string]any{"error": err.Error()}
		}
		replies.Encode(reply)
	}
}
