# A driver in the shell. It runs its first argument ahead of each request, and syncs with its second.
before=${1:-:} sync=${2:-sync}

# Sets $found to a field of the request, or to the default that follows its name.
field() {
    found=${request#*\"$1\":\"}
    if [ "$found" = "$request" ]; then found=${2:-}; else found=${found%%\"*}; fi
}

while read -r request; do
    field op && op=$found
    field key && key=$found
    reply='{}'
    eval "$before"
    case $op in
    hello) reply='{"name":"shell","promises":{"atomicity":"batches","key_lengths":[1,8],"value_lengths":[1,8]}}' ;;
    open)
        field path && folder=$found entries=
        [ ! -e "$folder/data" ] || entries=$(cat "$folder/data" 2>/dev/null) || reply='{"error":"cannot read"}'
        ;;
    put | delete)
        others=
        for entry in $entries; do [ "${entry%,*}" = "$key" ] || others="$others $entry"; done
        field value
        entries="$others${found:+ $key,$found}"
        ;;
    get)
        reply='{"value":null}'
        for entry in $entries; do [ "${entry%,*}" != "$key" ] || reply="{\"value\":\"${entry#*,}\"}"; done
        ;;
    range)
        field from && from=$found
        field to z
        reply=$(printf '%s\n' $entries | LC_ALL=C sort | LC_ALL=C awk -F, -v from="$from" -v to="$found" '
            NF && $1 "" >= from "" && $1 "" < to "" { list = list (list ? "," : "") "[\"" $1 "\",\"" $2 "\"]" }
            END { print "{\"entries\":[" list "]}" }')
        ;;
    commit)
        { echo "$entries" > "$folder/next" && $sync "$folder/next" && mv "$folder/next" "$folder/data" &&
            $sync "$folder"; } 2>/dev/null || reply='{"error":"cannot save"}'
        ;;
    esac
    echo "$reply"
done
