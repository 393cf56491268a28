// A driver for bbolt. Its tables are buckets, and its snapshots and iterators are read transactions.
package main

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"os"
	"path/filepath"

	bolt "go.etcd.io/bbolt"
)

const mainTable = "entries"

type request struct {
	Op, Path, Key, Value, Table string
	From, To                    *string
	ExcludeFrom                 bool `json:"exclude_from"`
	IncludeTo                   bool `json:"include_to"`
	Back                        bool
	Id                          int
	Settings                    struct {
		PageSize      int `json:"page_size"`
		Freelist      bolt.FreelistType
		SyncsFreelist bool `json:"syncs_freelist"`
	}
}

type reply map[string]any

// A cursor over the keys from low up to but not including high, which is nil for no limit.
type span struct {
	cursor    *bolt.Cursor
	low, high []byte
	hasBegun  bool
}

var promises = reply{
	"atomicity": "batches", "atomic_write_unit": 512, "aborts": true, "key_lengths": []int{1, 32768},
	"tables": []string{"red", "blue"}, "table_changes": true, "range_deletes": true, "snapshots": true,
	"iterators": "snapshot", "iterator_ends": "either", "large_states": 100000, "commit_retries": false,
	"settings": reply{"page_size": []int{1024, 4096}, "freelist": []string{"array", "hashmap"}, "syncs_freelist": []bool{true, false}},
}

var (
	database *bolt.DB
	// The open write transaction, if there is one.
	writing *bolt.Tx
	table   []byte
	readers = map[int]*span{}
)

func decoded(text string) []byte {
	bytes, _ := hex.DecodeString(text)
	return bytes
}

func spanOf(bucket *bolt.Bucket, asked request) *span {
	key := func(text *string, isJustAbove bool) []byte {
		if text == nil {
			return nil
		} else if isJustAbove {
			return decoded(*text + "00")
		}
		return decoded(*text)
	}
	return &span{cursor: bucket.Cursor(), low: key(asked.From, asked.ExcludeFrom), high: key(asked.To, asked.IncludeTo)}
}

// The next entry in hexadecimal, or nil.
func (within *span) next(back bool) []string {
	var key, value []byte
	switch cursor := within.cursor; {
	case within.hasBegun && back:
		key, value = cursor.Prev()
	case within.hasBegun:
		key, value = cursor.Next()
	case !back:
		key, value = cursor.Seek(within.low)
	default:
		if above, _ := cursor.Seek(within.high); above != nil && within.high != nil {
			key, value = cursor.Prev()
		} else {
			key, value = cursor.Last()
		}
	}
	within.hasBegun = true
	if key == nil || bytes.Compare(key, within.low) < 0 || within.high != nil && bytes.Compare(key, within.high) >= 0 {
		return nil
	}
	return []string{hex.EncodeToString(key), hex.EncodeToString(value)}
}

func entries(bucket *bolt.Bucket, asked request) (found [][]string) {
	within := spanOf(bucket, asked)
	for entry := within.next(false); entry != nil; entry = within.next(false) {
		found = append(found, entry)
	}
	return found
}

func get(bucket *bolt.Bucket, key []byte) any {
	if value := bucket.Get(key); value != nil {
		return hex.EncodeToString(value)
	}
	return nil
}

func write(change func(*bolt.Tx) error) (err error) {
	if writing == nil {
		if writing, err = database.Begin(true); err != nil {
			return err
		}
	}
	return change(writing)
}

func read(look func(*bolt.Tx)) error {
	if writing != nil {
		look(writing)
		return nil
	}
	return database.View(func(transaction *bolt.Tx) error { look(transaction); return nil })
}

func end(how func(*bolt.Tx) error) error {
	transaction := writing
	if writing = nil; transaction == nil {
		return nil
	}
	return how(transaction)
}

func create(name string) error {
	return write(func(it *bolt.Tx) error { _, err := it.CreateBucket([]byte(name)); return err })
}

func deleteAll(name []byte, asked request) error {
	return write(func(it *bolt.Tx) error {
		for _, entry := range entries(it.Bucket(name), asked) {
			if err := it.Bucket(name).Delete(decoded(entry[0])); err != nil {
				return err
			}
		}
		return nil
	})
}

func closeReader(id int) error {
	defer delete(readers, id)
	return readers[id].cursor.Bucket().Tx().Rollback()
}

func open(asked request) (err error) {
	options := *bolt.DefaultOptions
	options.PageSize, options.FreelistType = asked.Settings.PageSize, asked.Settings.Freelist
	// A writer that had to map the file anew would wait for the readers of its own thread.
	options.NoFreelistSync, options.InitialMmapSize = !asked.Settings.SyncsFreelist, 1<<30
	if database, err = bolt.Open(filepath.Join(asked.Path, "db"), 0o600, &options); err != nil {
		return err
	}
	// With so large a map, this is how much the file grows at a time.
	database.AllocSize = 32 << 10
	exists := false
	table = []byte(mainTable)
	if err = read(func(it *bolt.Tx) { exists = it.Bucket(table) != nil }); exists || err != nil {
		return err
	} else if err = create(mainTable); err != nil {
		return err
	}
	return end((*bolt.Tx).Commit)
}

func answer(asked request, out reply) error {
	key := decoded(asked.Key)
	switch asked.Op {
	case "hello":
		out["name"], out["promises"] = "bbolt", promises
	case "open":
		return open(asked)
	case "put":
		return write(func(it *bolt.Tx) error { return it.Bucket(table).Put(key, decoded(asked.Value)) })
	case "delete":
		return write(func(it *bolt.Tx) error { return it.Bucket(table).Delete(key) })
	case "delete_range":
		return deleteAll(table, asked)
	case "get":
		return read(func(it *bolt.Tx) { out["value"] = get(it.Bucket(table), key) })
	case "range":
		return read(func(it *bolt.Tx) { out["entries"] = entries(it.Bucket(table), asked) })
	case "select_table":
		if table = []byte(asked.Table); len(table) == 0 {
			table = []byte(mainTable)
		}
	case "create_table":
		return create(asked.Table)
	case "clear_table":
		return deleteAll([]byte(asked.Table), asked)
	case "drop_table":
		return write(func(it *bolt.Tx) error { return it.DeleteBucket([]byte(asked.Table)) })
	case "list_tables":
		return read(func(it *bolt.Tx) {
			names, cursor := []string{}, it.Cursor()
			for name, _ := cursor.First(); name != nil; name, _ = cursor.Next() {
				if string(name) != mainTable {
					names = append(names, string(name))
				}
			}
			out["tables"] = names
		})
	case "open_snapshot", "open_iterator":
		transaction, err := database.Begin(false)
		if err == nil {
			readers[asked.Id] = spanOf(transaction.Bucket(table), asked)
		}
		return err
	case "snapshot_get":
		out["value"] = get(readers[asked.Id].cursor.Bucket(), key)
	case "snapshot_range":
		out["entries"] = entries(readers[asked.Id].cursor.Bucket(), asked)
	case "next":
		out["entry"] = readers[asked.Id].next(asked.Back)
	case "close_snapshot", "close_iterator":
		return closeReader(asked.Id)
	case "commit":
		return end((*bolt.Tx).Commit)
	case "abort":
		return end((*bolt.Tx).Rollback)
	case "close":
		for id := range readers {
			closeReader(id)
		}
		end((*bolt.Tx).Rollback)
		return database.Close()
	}
	return nil
}

func main() {
	requests, replies := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	for {
		asked, out := request{}, reply{}
		if requests.Decode(&asked) != nil {
			return
		}
		if err := answer(asked, out); err != nil {
			out = reply{"error": err.Error()}
		}
		replies.Encode(out)
	}
}
