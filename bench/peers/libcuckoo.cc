// libcuckoo as a peer. For each round it reads three lines: the work, the number of threads, and the name
// of a file that holds the keys and then the values as 32-bit numbers. It prints the answer and the
// milliseconds taken.

#include <chrono>
#include <cstdint>
#include <cstdio>
#include <fstream>
#include <future>
#include <iostream>
#include <libcuckoo/cuckoohash_map.hh>
#include <memory>
#include <string>
#include <vector>

// std::hash is the identity on integers, which libcuckoo's partial keys suffer from.
struct Hash {
  size_t operator()(uint32_t key) const {
    uint64_t mixed = key * 0x9e3779b97f4a7c15;
    mixed = (mixed ^ (mixed >> 32)) * 0xbf58476d1ce4e5b9;
    return mixed ^ (mixed >> 32);
  }
};

using Table = libcuckoo::cuckoohash_map<uint32_t, uint32_t, Hash>;

// One thread's share of the work, and of the answer.
uint64_t run(Table& table, const std::string& work, const uint32_t* keys, const uint32_t* values, size_t count) {
  uint64_t answer = 0;
  uint32_t value = 0;
  if (work == "get") {
    for (size_t i = 0; i < count; i++) answer += table.find(keys[i], value) ? value : 0;
  } else if (work == "mixed") {
    for (size_t i = 0; i < count; i++) {
      if (i % 10 == 9) table.insert_or_assign(keys[i], value = values[i]);
      else table.find(keys[i], value);
      answer += value;
    }
  } else if (work == "miss") {
    for (size_t i = 0; i < count; i++) answer += !table.find(keys[i], value);
  } else if (work == "insert" || work == "set") {
    for (size_t i = 0; i < count; i++) table.insert_or_assign(keys[i], values[i]);
  } else if (work == "add") {
    for (size_t i = 0; i < count; i++) table.upsert(keys[i], [](uint32_t& sum) { sum++; }, 1);
  } else if (work == "delete") {
    for (size_t i = 0; i < count; i++) answer += table.erase(keys[i]);
  } else if (work == "iterate") {
    for (const auto& entry : table.lock_table()) answer += entry.second;
  }
  return answer;
}

int main() {
  auto table = std::make_unique<Table>();
  for (std::string work, threadCount, file;
       std::getline(std::cin, work) && std::getline(std::cin, threadCount) && std::getline(std::cin, file);) {
    std::ifstream input(file, std::ios::binary | std::ios::ate);
    std::vector<uint32_t> data(static_cast<size_t>(input.tellg()) / 4);
    input.seekg(0).read(reinterpret_cast<char*>(data.data()), 4 * data.size());
    const size_t count = data.size() / 2, threads = std::stoul(threadCount);
    if (work == "insert") table = std::make_unique<Table>();
    const auto share = [&](size_t index) {
      const size_t from = count * index / threads, to = count * (index + 1) / threads;
      return run(*table, work, data.data() + from, data.data() + count + from, to - from);
    };

    const auto started = std::chrono::steady_clock::now();
    std::vector<std::future<uint64_t>> others;
    for (size_t index = 1; index < threads; index++) others.push_back(std::async(std::launch::async, share, index));
    uint64_t answer = share(0);
    for (auto& other : others) answer += other.get();
    const std::chrono::duration<double, std::milli> took = std::chrono::steady_clock::now() - started;

    if (work == "insert" || work == "set") answer = table->size();
    std::printf("%llu %f\n", static_cast<unsigned long long>(answer), took.count());
    std::fflush(stdout);
  }
}
